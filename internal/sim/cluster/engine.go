package cluster

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/pagemap"
	"github.com/ballastcache/ballast/internal/sim"
)

// maxTime limits virtual time. It is so far from overflow that no single event
// can pass both.
const maxTime = 100 * 365 * 24 * time.Hour

type engine struct {
	Config
	strategy  coop.Strategy
	workload  *Workload
	pageShift int

	hosts      []*host // the nodes, then the server, then any partners
	nodes      []*host
	server     *host
	dispatcher *coop.Dispatcher

	now    time.Duration
	events sim.Queue[func()]
	pace   pace

	seen    pagemap.Map[coop.Object] // pages that the cluster has had
	stripes map[coop.Page]*stripe    // for ordering writes; empty if the workload has none
	meter   meter
}

// Run simulates one configuration on the calling goroutine.
func Run(ctx context.Context, cfg Config, w *Workload) (Result, error) {
	cfg, strategy, err := cfg.resolve(w.Nodes())
	if err != nil {
		return Result{}, err
	}
	if cfg.StripeBytes == 0 && w.devices > len(cfg.Devices) {
		return Result{}, fmt.Errorf("the trace has %d devices, but %d are listed", w.devices, len(cfg.Devices))
	}
	e := &engine{
		Config: cfg, strategy: strategy, workload: w, pageShift: bits.TrailingZeros64(uint64(cfg.PageBytes)),
		stripes: map[coop.Page]*stripe{}, pace: newPace(cfg, w),
		meter: meter{warmup: int64(cfg.Warmup * float64(len(w.requests)))},
	}
	if err := e.build(); err != nil {
		return Result{}, err
	}
	if err := e.run(ctx); err != nil {
		return Result{}, err
	}
	return e.result(), nil
}

func (e *engine) run(ctx context.Context) error {
	for _, h := range e.nodes {
		e.startRequests(h)
	}
	for count := 0; e.events.Len() > 0; count++ {
		if count%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		var event func()
		if e.now, event = e.events.Pop(); e.now > maxTime {
			return errors.New("the run would last over 100 years: use faster devices and links")
		}
		event()
	}
	if left := int64(len(e.workload.requests)) - e.meter.Requests; left > 0 {
		return fmt.Errorf("%s left %d requests waiting for each other", e.strategy.Name, left)
	}
	return nil
}

func (e *engine) build() error {
	count, frames := e.workload.Nodes(), int(e.CacheBytes/e.PageBytes)
	if e.strategy.Doubled {
		frames *= 2
	}
	if e.DirectoryCopies == 0 {
		// Leave room for copies whose eviction has not been reported yet.
		e.DirectoryCopies = 2*(count*frames+int(e.ServerCacheBytes/e.PageBytes)) + 1024
	}
	ids := make([]coop.NodeID, count)
	for i := range ids {
		ids[i] = coop.NodeID(i + 1)
	}
	members := coop.NewMembers(ids)
	var errs []error
	for i := range count {
		errs = append(errs, e.addHost(frames, e.Policy, e.strategy, coop.NodeID(count+2+i)))
	}
	serverStrategy := e.strategy
	if e.Layout != Home {
		serverStrategy = coop.Strategy{}
	}
	errs = append(errs, e.addHost(int(e.ServerCacheBytes/e.PageBytes), "lru", serverStrategy, 0))
	for i := 0; e.strategy.Partnered && i < count; i++ {
		errs = append(errs, e.addHost(frames, "lru", e.strategy, 0))
	}
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	e.nodes, e.server = e.hosts[:count], e.hosts[count]
	e.server.linkRate = e.Hardware.OriginLinkRate
	for _, h := range e.hosts {
		h.node.SetMembers(members)
		e.attachDevices(h)
	}
	if e.strategy.Dispatched {
		e.dispatcher = coop.NewDispatcher(count)
	}
	return nil
}

func (e *engine) addHost(frames int, policyName string, strategy coop.Strategy, partner coop.NodeID) (err error) {
	h := &host{number: len(e.hosts), linkRate: e.Hardware.LinkRate, idle: e.Clients}
	pool := policy.Config{Name: policyName, Frames: frames, Tuning: e.Tuning, Seed: policy.Key(e.Seed, int64(h.number))}
	h.cache, err = newCache(pool, e.Devices, e.PageBytes)
	h.node = coop.New(coop.Config{
		Self: h.id(), Strategy: strategy, Cache: h.cache, Partner: partner,
		DirectoryCopies: e.DirectoryCopies, Seed: e.Seed,
	})
	e.hosts = append(e.hosts, h)
	return err
}

// attachDevices gives h its disks and tells it the devices' homes. In the Local
// layout, device d of node n is numbered d + n × the number of models.
func (e *engine) attachDevices(h *host) {
	if h == e.server || e.Layout == Local {
		for i, m := range e.Devices {
			h.disks = append(h.disks, newDisk(m, e.Hardware.FileDisk, policy.Key(e.Seed, int64(h.number*len(e.Devices)+i))))
		}
	}
	devices := len(e.Devices)
	if e.Layout == Local {
		devices *= len(e.nodes)
	}
	for d := 0; e.Layout != Shared && d < devices; d++ {
		h.node.SetHome(coop.DeviceID(d), e.homeOf(coop.DeviceID(d)).id())
	}
}

// homeOf returns the host that has a device.
func (e *engine) homeOf(d coop.DeviceID) *host {
	if e.Layout == Local {
		return e.nodes[int(d)/len(e.Devices)]
	}
	return e.server
}

// extentAt returns a request's pages from first on, up to the end of the
// device's stripe unit or the directory's stripe.
func (e *engine) extentAt(r *request, first int64) coop.Extent {
	end := min((r.offset+r.length-1)>>e.pageShift+1, (first/coop.StripePages+1)*coop.StripePages)
	id, device := policy.Key(r.object, int64(r.device)), uint64(r.device)
	if pages := e.StripeBytes / e.PageBytes; pages > 0 {
		device = (uint64(first/pages) + r.object + device) % uint64(len(e.Devices))
		end = min(end, (first/pages+1)*pages)
	}
	if e.Layout == Local {
		device += uint64(r.home) * uint64(len(e.Devices))
	}
	return coop.Extent{Object: coop.Object{Device: coop.DeviceID(device), ID: id}, First: first, Count: int(end - first)}
}
