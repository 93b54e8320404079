package daemon

import (
	"slices"
	"sync"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/daemon/endpoint"
	"github.com/ballastcache/ballast/internal/trace/record"
)

// taps shares the cache's one tracer among those who record.
type taps struct {
	mu     sync.Mutex
	active []*record.Tap
}

// recorder is a tap that is on the cache until it is closed.
type recorder struct {
	*record.Tap
	daemon *Daemon
}

func (d *Daemon) record(devices []string, bufferBytes int) (endpoint.Recorder, error) {
	if _, err := d.selected(devices...); err != nil {
		return nil, err
	}
	tap := record.NewTap(func() []record.ServedDevice { return d.fronted(devices) }, bufferBytes)
	d.taps.change(d.cache, func(active []*record.Tap) []*record.Tap { return append(active, tap) })
	return recorder{tap, d}, nil
}

func (r recorder) Close() error {
	r.daemon.taps.change(r.daemon.cache, func(active []*record.Tap) []*record.Tap {
		return slices.DeleteFunc(active, func(tap *record.Tap) bool { return tap == r.Tap })
	})
	return nil
}

func (d *Daemon) fronted(wanted []string) (list []record.ServedDevice) {
	for _, dev := range d.allDevices() {
		ignored := len(wanted) > 0 && !slices.Contains(wanted, dev.config.Name)
		list = append(list, record.ServedDevice{Name: dev.config.Name, Partition: dev.partition, HasFiles: dev.volume.Directory() != nil, Ignored: ignored})
	}
	return list
}

func (t *taps) change(pages *cache.Cache, edit func([]*record.Tap) []*record.Tap) {
	t.mu.Lock()
	defer t.mu.Unlock()
	active := edit(slices.Clone(t.active))
	if t.active = active; len(active) == 0 {
		pages.Trace(nil)
		return
	}
	pages.Trace(func(access cache.Access) {
		for _, tap := range active {
			tap.Observe(access)
		}
	})
}
