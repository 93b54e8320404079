package daemon

import (
	"errors"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

// setFault does not take d.changing: a stall may be holding up a change, and
// must still be cleared.
func (d *Daemon) setFault(order admin.FaultRequest) error {
	fault, duration := order.Fault.Model(), admin.Duration(order.ForSeconds)
	clearing := order.Fault == admin.Fault{}
	if !clearing && len(order.Devices) == 0 {
		return errors.New("name the device that is to have the fault")
	}
	chosen, err := d.selected(order.Devices...)
	if err != nil {
		return err
	}
	for _, dev := range chosen {
		_, _, had := dev.faults.Active()
		// Whatever one device refuses, the first does.
		if err := dev.faults.Set(fault, order.Seed, duration); err != nil {
			return err
		}
		switch {
		case !clearing && duration > 0:
			d.log.Warn("injected a fault", "device", dev.config.Name, "fault", fault.String(), "for", duration)
		case !clearing:
			d.log.Warn("injected a fault", "device", dev.config.Name, "fault", fault.String())
		case had:
			d.log.Info("cleared a fault", "device", dev.config.Name)
		}
	}
	return nil
}

func (dev *device) activeFault() *admin.ActiveFault {
	fault, until, ok := dev.faults.Active()
	if !ok {
		return nil
	}
	active := &admin.ActiveFault{Fault: admin.FaultFrom(fault)}
	if !until.IsZero() {
		active.RemainingSeconds = max(time.Until(until), time.Millisecond).Seconds()
	}
	return active
}
