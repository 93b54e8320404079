package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/handover"
)

// silenceTime is how long the old process may send nothing, once this one serves,
// before its pages are given up.
const silenceTime = 10 * time.Second

// inheritance is what a new process has been offered, until it serves. handover.go
// describes the steps.
type inheritance struct {
	offer
	files *handover.Files
	old   config.Config
}

// Decline tells the old process why this one cannot take over.
func Decline(channel *handover.Channel, reason error) {
	_ = channel.Send(answerTo(reason), nil) // if it has gone, there is nobody to tell
}

// TakeOver is [StartWith] for a process that replaces a running daemon. If it
// fails, the process must exit: what it has open is still the old one's.
func TakeOver(ctx context.Context, channel *handover.Channel, c config.Config, log *slog.Logger, options Options) (d *Daemon, err error) {
	defer channel.Close()
	defer func() {
		if err != nil {
			Decline(channel, err)
		}
	}()
	in := new(inheritance)
	if in.files, err = channel.Receive(&in.offer); err != nil {
		return nil, err
	}
	defer in.files.Close()
	if in.old, err = config.Parse([]byte(in.Config)); err != nil {
		return nil, fmt.Errorf("cannot read the running daemon's settings: %w", err)
	}
	want := c.WithPins(in.Pinned).With(slices.DeleteFunc(slices.Clone(in.old.Devices), func(dev config.Device) bool { return !slices.Contains(in.Added, dev.Name) }))
	first, err := in.firstConfig(want)
	if err != nil {
		return nil, err
	}
	if d, err = newDaemon(first, log, options); err != nil {
		return nil, err
	}
	d.inherited = in
	d.takingOver.Add(1)
	defer d.takingOver.Done()
	receivePages := d.cache.Import()
	d.changing.Lock()
	if err := d.startParts(ctx); err != nil {
		return nil, err
	}
	if err := d.checkAdditions(want); err != nil {
		return nil, err
	}
	serve, err := d.restore(channel)
	if err != nil {
		return nil, err
	}
	// An end of the channel now means that the old process is dead.
	if _, err := channel.Receive(new(commit)); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		return nil, err
	}
	partitions := make([]*cache.Partition, len(d.devices))
	for i, offered := range in.Devices {
		partitions[i] = d.deviceNamed(offered.Name).partition
	}
	imported := make(chan error, 1)
	go func() {
		old := channel.WithPatience(silenceTime)
		err := receivePages(old, partitions)
		if err == nil {
			_, _ = io.Copy(io.Discard, old) // It ends once the old process has closed the disks.
		}
		imported <- err
	}()
	serve()
	d.inherited = nil
	d.changing.Unlock()
	defer context.AfterFunc(ctx, func() { channel.Close() })() // A stop need not wait for the pages.
	d.meter.start()
	d.logServing()

	if err := <-imported; err != nil {
		log.Warn("some cached pages were not handed over", "error", err)
	}
	changeErr := d.changeNow(func(c *config.Config) error { *c = want.Clone(); return nil }, false)
	if changeErr != nil {
		log.Error("the config's devices were not applied", "error", changeErr)
	}
	d.paths.Start()
	_ = channel.Send(answerTo(changeErr), nil) // the log has it too
	return d, nil
}

// firstConfig returns want with the devices that the old process has open. They
// are added and removed once this one serves, as by a reload.
func (in *inheritance) firstConfig(want config.Config) (config.Config, error) {
	if err := cmp.Or(checkSettings(want), in.old.CheckRestart(want)); err != nil {
		return want, err
	}
	first := want.Clone()
	first.Devices = nil
	for _, offered := range in.Devices {
		dev := want.Device(offered.Name)
		if dev == nil {
			if offered.Clients > 0 {
				return want, fmt.Errorf("%s is no longer in the config, but is in use (clients: %d): close them first", offered.Name, offered.Clients)
			}
			dev = in.old.Device(offered.Name)
			dev.Min, dev.Max = 0, 0
		}
		first.Devices = append(first.Devices, *dev)
		first.Device(dev.Name).Optional = false // It may have clients.
	}
	return first, nil
}

// checkAdditions tries the sources that are new in the config, while the old
// process can still carry on.
func (d *Daemon) checkAdditions(want config.Config) error {
	staying := map[string]identity{}
	for _, dev := range d.devices {
		if want.Device(dev.config.Name) != nil {
			staying[dev.config.Name] = dev.source
		}
	}
	return checkSources(d.running, want, want.DevicesBeyond(d.config), staying, func(c config.Device, id identity) error {
		if slices.ContainsFunc(d.devices, func(dev *device) bool { return dev.source.sourceID == id.sourceID }) {
			return nil // It has a new name.
		}
		return tryOpen(c, id)
	})
}

// device returns what was offered of a device, if anything. The inheritance may be nil.
func (in *inheritance) device(name string) offeredDevice {
	if in != nil {
		if i := slices.IndexFunc(in.Devices, func(offered offeredDevice) bool { return offered.Name == name }); i >= 0 {
			return in.Devices[i]
		}
	}
	return offeredDevice{}
}

// source returns the open file of a device's source, or nil. The inheritance may be nil.
func (in *inheritance) source(c config.Device) *os.File {
	fd := in.device(c.Name).Source
	if fd == 0 {
		return nil
	}
	return os.NewFile(uintptr(in.files.Take(fd)), c.Source)
}

// mount returns the mount with a key of [Daemon.mountsByKey], or nil. The
// inheritance may be nil.
func (in *inheritance) mount(key string) *fuse.Inherited {
	if in == nil {
		return nil
	}
	return &fuse.Inherited{Offer: in.Mounts[key], Files: in.files}
}

// restore asks for the snapshot, and returns the function that begins to serve it.
func (d *Daemon) restore(channel *handover.Channel) (serve func(), err error) {
	if err := channel.Send(answer{}, nil); err != nil {
		return nil, err
	}
	var state snapshot
	files, err := channel.Receive(&state)
	if err != nil {
		return nil, fmt.Errorf("the old process has ended: %w", err)
	}
	defer files.Close()
	if err := d.openTier(); err != nil {
		return nil, err
	}
	for _, dev := range d.devices {
		saved := state.Devices[dev.config.Name]
		if dev.pages != nil {
			dev.volume.Inherit(saved.Untold)
		} else {
			dev.volume.Directory().Inherit(saved.Unsynced)
		}
		for _, fault := range saved.Faults {
			request := admin.FaultRequest{Devices: []string{dev.config.Name}, Fault: fault.Fault, ForSeconds: fault.RemainingSeconds, Seed: 1, Add: true}
			if err := d.setFault(request); err != nil {
				return nil, err
			}
		}
	}
	var starts []func()
	for key, m := range d.mountsByKey() {
		start, err := m.Restore(state.Mounts[key], files)
		if err != nil {
			return nil, err
		}
		starts = append(starts, start)
	}
	for _, session := range state.Sessions {
		start, err := d.nbd.server.Adopt(session, files)
		if err != nil {
			return nil, err
		}
		starts = append(starts, start)
	}
	startPeers, err := d.restorePeers(state)
	if err != nil {
		return nil, err
	}
	starts = append(starts, startPeers)
	for _, listener := range d.listeners {
		starts = append(starts, listener.Resume)
	}
	if err := context.Cause(d.running); err != nil {
		return nil, err
	}
	_ = channel.Send(answer{}, nil) // if the old process has gone, this one serves
	return func() {
		for _, start := range starts {
			start()
		}
	}, nil
}
