package daemon

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
	"github.com/ballastcache/ballast/internal/trace/record"
)

// These bound the memory and the time that recording can take from clients.
const (
	maxRecordings       = 4
	maxRecordBuffer     = 128 * size.MiB
	defaultRecordBuffer = 16 * size.MiB
)

// recordings shares the cache's one tracer among those who record.
type recordings struct {
	mu   sync.Mutex
	byID map[admin.RecordingID]*recording
}

type recording struct {
	tap  *record.Tap
	stop context.CancelFunc
	// summary and err are set when ended is closed.
	ended   chan struct{}
	summary trace.Summary
	err     error
}

func (d *Daemon) record(ctx context.Context, order admin.RecordingRequest, out io.Writer) error {
	if order.BufferBytes < 0 || order.BufferBytes > maxRecordBuffer {
		return fmt.Errorf("a daemon's recording has a buffer of at most %s: ask for less", size.Format(maxRecordBuffer))
	}
	if _, err := d.selected(order.Devices...); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	list := func() []record.ServedDevice { return d.fronted(order.Devices) }
	r := &recording{tap: record.NewTap(list, cmp.Or(order.BufferBytes, defaultRecordBuffer)), stop: stop, ended: make(chan struct{})}
	if err := d.recordings.add(order.RecordingID, r, d.cache); err != nil {
		return err
	}
	defer close(r.ended)
	defer d.recordings.remove(order.RecordingID, d.cache)
	r.summary, r.err = r.tap.Run(ctx, out)
	return r.err
}

func (d *Daemon) fronted(wanted []string) (list []record.ServedDevice) {
	for _, dev := range d.allDevices() {
		ignored := len(wanted) > 0 && !slices.Contains(wanted, dev.config.Name)
		list = append(list, record.ServedDevice{Name: dev.config.Name, Partition: dev.partition, HasFiles: dev.volume.Directory() != nil, Ignored: ignored})
	}
	return list
}

func (all *recordings) add(id admin.RecordingID, r *recording, pages *cache.Cache) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	switch {
	case all.byID[id] != nil:
		return fmt.Errorf("a recording has the id %q already: choose another", id.ID)
	case len(all.byID) == maxRecordings:
		return fmt.Errorf("the daemon is making %d recordings, which is its limit: stop one", maxRecordings)
	case all.byID == nil:
		all.byID = map[admin.RecordingID]*recording{}
	}
	all.byID[id] = r
	all.attach(pages)
	return nil
}

func (all *recordings) remove(id admin.RecordingID, pages *cache.Cache) {
	all.mu.Lock()
	defer all.mu.Unlock()
	delete(all.byID, id)
	all.attach(pages)
}

func (all *recordings) attach(pages *cache.Cache) {
	active := slices.Collect(maps.Values(all.byID))
	if len(active) == 0 {
		pages.Trace(nil)
		return
	}
	pages.Trace(func(access cache.Access) {
		for _, r := range active {
			r.tap.Observe(access)
		}
	})
}

func (all *recordings) stop(ctx context.Context, id admin.RecordingID) (trace.Summary, error) {
	all.mu.Lock()
	r := all.byID[id]
	all.mu.Unlock()
	if r == nil {
		return trace.Summary{}, fmt.Errorf("no recording has the id %q: it may have ended", id.ID)
	}
	r.stop()
	select {
	case <-r.ended:
		return r.summary, r.err
	case <-ctx.Done():
		return trace.Summary{}, ctx.Err()
	}
}
