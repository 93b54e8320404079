package daemon

import (
	"context"
	"net/http"
	"os"
	"slices"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/endpoint"
)

func (d *Daemon) routes() *http.ServeMux {
	mux := http.NewServeMux()
	admin.GetStatus.Handle(mux, func(context.Context, admin.None) (admin.Status, error) { return d.Status(), nil })
	admin.Set.Handle(mux, command(d.set))
	admin.Drop.Handle(mux, command(commandOutsideRestart(d, d.drop)))
	admin.Flush.Handle(mux, command(commandOutsideRestart(d, d.flush)))
	admin.Add.Handle(mux, command(d.addDevices))
	admin.Remove.Handle(mux, command(d.removeDevices))
	admin.HandleReload(mux, d.options.Reload)
	if restart := d.options.Restart; restart != nil {
		admin.Restart.Handle(mux, func(_ context.Context, in admin.RestartRequest) (admin.Restarted, error) { return restart(in) })
	}
	admin.Stop.Handle(mux, command(d.stopOnRequest))
	admin.GetBlockDevices.Handle(mux, d.blockDevices)
	admin.SetFault.Handle(mux, command(commandOutsideRestart(d, d.setFault)))
	admin.WatchTraffic.Handle(mux, d.watchTraffic)
	endpoint.HandleRecordings(mux, d.record)
	admin.HandleConfig(mux, d.resolvedConfig)
	d.paths.Handle(mux)
	return mux
}

// command serves a route that has no answer, and runs to its end even if the
// caller leaves.
func command[In any](do func(In) error) func(context.Context, In) (admin.None, error) {
	return func(_ context.Context, in In) (admin.None, error) { return admin.None{}, do(in) }
}

func (d *Daemon) deviceNamed(name string) *device {
	for _, dev := range d.allDevices() {
		if dev.config.Name == name {
			return dev
		}
	}
	return nil
}

// selected returns the named devices, or all if no name is given.
func (d *Daemon) selected(names ...string) ([]*device, error) {
	if len(names) == 0 {
		return d.allDevices(), nil
	}
	chosen := make([]*device, len(names))
	for i, name := range names {
		if chosen[i] = d.deviceNamed(name); chosen[i] == nil {
			return nil, d.Config().ErrNoDevice(name)
		}
	}
	return chosen, nil
}

func (d *Daemon) set(s admin.Settings) error {
	if err := s.Check(); err != nil {
		return err
	}
	return d.Change(s.Apply)
}

func (d *Daemon) drop(s admin.Selection) error {
	chosen, err := d.selected(s.Devices...)
	for _, dev := range chosen {
		dev.drop()
	}
	return err
}

func (d *Daemon) flush(s admin.Selection) error {
	chosen, err := d.selected(s.Devices...)
	if err != nil {
		return err
	}
	return inParallel(chosen, (*device).sync)
}

func (d *Daemon) addDevices(a admin.Additions) error {
	err := d.Change(func(c *config.Config) error {
		c.Devices = append(c.Devices, a.Devices...)
		return nil
	})
	if err == nil {
		for _, c := range a.Devices {
			d.log.Info("added a device", "device", c.Name, "source", c.Source)
		}
	}
	return err
}

func (d *Daemon) removeDevices(r admin.Removals) error {
	err := d.change(func(c *config.Config) error {
		for _, name := range r.Devices {
			if c.Device(name) == nil {
				return c.ErrNoDevice(name)
			}
		}
		c.Devices = slices.DeleteFunc(c.Devices, func(dev config.Device) bool { return slices.Contains(r.Devices, dev.Name) })
		d.paths.RemovePinsOf(c)
		return nil
	}, r.Force)
	if err == nil {
		d.log.Info("removed devices", "devices", r.Devices)
	}
	return err
}

func (d *Daemon) resolvedConfig() config.Config {
	c := d.Config()
	if dir, err := os.Getwd(); err == nil {
		c.ResolvePaths(dir)
	}
	return c
}
