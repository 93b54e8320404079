package daemon

import (
	"context"
	"fmt"
	"net"
	"sync"

	"github.com/ballastcache/ballast/internal/frontend/nbd"
)

// nbdFrontEnd exports every device that is one run of bytes.
type nbdFrontEnd struct {
	server   nbd.Server
	listener net.Listener
	offered  sync.Map // of *device
}

func (d *Daemon) startNBD() error {
	if d.config.NBD == "" {
		return nil
	}
	listener, err := d.listen("nbd", d.config.NBD)
	if err != nil {
		return err
	}
	f := &nbdFrontEnd{server: nbd.Server{TLS: d.tls, Log: d.log, BeforeLookup: d.followBeforeConnecting}, listener: listener}
	d.nbd = f
	if err := d.addFrontEnd(f); err != nil {
		return err
	}
	go func() {
		if err := f.server.Serve(listener); err != nil {
			d.fail(fmt.Errorf("the NBD socket failed: %w", err))
		}
	}()
	d.announce("nbd", listener)
	return nil
}

func (f *nbdFrontEnd) offer(dev *device) error {
	if dev.volume.Directory() != nil {
		return nil
	}
	err := f.server.Add(dev.config.Name, dev.volume)
	if err == nil {
		f.offered.Store(dev, true)
	}
	return err
}

func (f *nbdFrontEnd) clients(dev *device) int { return f.server.Connections(dev.config.Name) }

func (f *nbdFrontEnd) withdraw(ctx context.Context, dev *device) error {
	if _, offered := f.offered.LoadAndDelete(dev); !offered {
		return nil
	}
	return f.server.Remove(ctx, dev.config.Name)
}

func (f *nbdFrontEnd) stop(ctx context.Context) error {
	defer f.listener.Close() // in case Serve has not yet begun
	return f.server.Shutdown(ctx)
}
