package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// setFault does not take d.changing: a stall may be holding up a change, and
// must still be cleared.
func (d *Daemon) setFault(request admin.FaultRequest) error {
	rule, err := request.Fault.Rule()
	if err != nil {
		return err
	}
	if !rule.Harmless() && len(request.Devices) == 0 {
		return errors.New("name the device that is to have the fault")
	}
	chosen, err := d.selected(request.Devices...)
	if err != nil {
		return err
	}
	if rule.Harmless() {
		for _, dev := range chosen {
			d.clearFaults(dev, rule.Scope)
		}
		return nil
	}
	for _, dev := range chosen {
		if dev.volume.Directory() == nil && (len(rule.Paths) > 0 || rule.Reach()&model.DataOps == 0) {
			return fmt.Errorf("%s is a disk, which has no paths or metadata: select read, write, fsync or a range of bytes", dev.config.Name)
		}
	}
	length := admin.Duration(request.ForSeconds)
	for _, dev := range chosen {
		start, log := dev.faults.Set, d.log.With("device", dev.config.Name, "fault", rule.String())
		if request.Add {
			start = dev.faults.Add
		}
		if err := start(rule, request.Seed, length); err != nil {
			return err
		}
		if length > 0 {
			log = log.With("for", length)
		}
		log.Warn("injected a fault")
	}
	return nil
}

// clearFaults ends the faults with that scope, or all if it is empty.
func (d *Daemon) clearFaults(dev *device, scope model.Scope) {
	had := len(dev.faults.Active())
	if scope.Equal(model.Scope{}) {
		dev.faults.Clear()
	} else {
		_ = dev.faults.Set(model.Rule{Scope: scope}, 0, 0) // the scope has been checked
	}
	if len(dev.faults.Active()) < had {
		d.log.Info("cleared a fault", "device", dev.config.Name)
	}
}

// intercept has the mount count the device's requests, and apply its faults to
// metadata. Data feels them below the cache. If nothing is cached, nothing escapes.
func (dev *device) intercept(uncached bool) fuse.Intercept {
	intercept := fuse.Intercept{Traffic: &dev.volume.Traffic, Ledger: dev.ledger, Faults: &dev.faults}
	if dev.volume.Directory() != nil {
		intercept.Ops, intercept.Health = model.MetadataOps, dev.health
	}
	if uncached {
		intercept.Classify = model.Request.Uncached
	}
	return intercept
}

func (dev *device) describeFaults(status *admin.DeviceStatus) {
	for _, active := range dev.faults.Active() {
		status.Fault = &admin.ActiveFault{Fault: admin.FaultFrom(active.Rule)}
		if !active.Until.IsZero() {
			status.Fault.RemainingSeconds = max(time.Until(active.Until), time.Millisecond).Seconds()
		}
		status.Faults = append(status.Faults, *status.Fault)
	}
}

func (d *Daemon) watchTraffic(_ context.Context, request admin.TrafficRequest) (map[string]traffic.ByOp, error) {
	chosen, err := d.selected(request.Devices...)
	readings := map[string]traffic.ByOp{}
	for _, dev := range chosen {
		dev.volume.Traffic.Watch(admin.Duration(request.ForSeconds))
		readings[dev.config.Name] = dev.volume.Traffic.Read()
	}
	return readings, err
}
