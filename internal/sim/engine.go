package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	tickEvery = 100 * time.Millisecond
	// maxTime limits virtual time. It is so far from overflow that no single request can
	// pass both.
	maxTime = 100 * 365 * 24 * time.Hour
)

// replacer is the part of policy.Pool that the engine uses, so that belady can
// stand in for it.
type replacer interface {
	AddPartition(policy.PartitionConfig) (int, error)
	Admit(part int, key uint64, why policy.Origin) (f policy.Frame, evicted, ok bool)
	Touch(policy.Frame)
	Remove(policy.Frame)
	Surplus() (policy.Frame, bool)
	Observe(part int, now, wait time.Duration, pages int) bool
	Tick(now time.Duration) bool
	Status(part int) policy.PartitionStatus
	Epochs() uint64
}

// device is the state of a Device during a run. Its index is also its partition's.
type device struct {
	Device
	id     int
	server *Server
	port   Endpoint
	tier   tierShare

	accesses, misses, reads, writes int64
	waited, waitedForWrites         float64 // nanoseconds

	// These describe the current request's call to this device, for pages first to last.
	called      bool
	first, last int64
	done        time.Duration
	failed      bool
}

// An event is the end of a device read, of a client's request, or of both.
type event struct {
	issued      time.Duration
	pages       int32 // 0 unless a read ended
	device      uint16
	freesClient bool // the client becomes idle
}

// A fill is a page that the current request brought in.
type fill struct {
	key    uint64
	frame  policy.Frame
	device uint32
}

type engine struct {
	cfg         Config
	pageShift   uint
	stripePages int64
	pool        replacer
	// index holds, for each page, the time at which its data arrives.
	index   *Index[time.Duration]
	tier    *tier // nil without one
	devices []*device
	port    Endpoint

	now, nextTick time.Duration
	idle          int // the number of idle clients
	events        Queue[event]
	calls         []uint32
	fills         []fill

	originReads int64
	meter       meter
	timeline    timeline
}

// newEngine takes a checked configuration with its defaults filled in.
func newEngine(cfg Config, pool replacer) (*engine, error) {
	e := &engine{
		cfg:         cfg,
		pageShift:   shiftOf(cfg.PageBytes),
		stripePages: cfg.StripeBytes / cfg.PageBytes,
		pool:        pool,
		index:       NewIndex[time.Duration](int(cfg.CacheBytes / cfg.PageBytes)),
		nextTick:    tickEvery,
		idle:        cfg.Clients,
		meter:       meter{warmup: cfg.Warmup},
		timeline:    newTimeline(cfg),
	}
	if cfg.Tier != nil {
		var err error
		if e.tier, err = newTier(cfg); err != nil {
			return nil, err
		}
	}
	for _, d := range cfg.Devices {
		if err := e.addDevice(d); err != nil {
			return nil, err
		}
	}
	for _, f := range cfg.Faults {
		e.devices[f.Device].server.Inject(f)
	}
	return e, nil
}

func (e *engine) addDevice(spec Device) error {
	d := &device{Device: spec, id: len(e.devices), server: NewServer(spec.Model, policy.Key(e.cfg.Seed, int64(len(e.devices))))}
	limit := spec.MaxBytes >> e.pageShift
	if spec.MaxBytes > 0 {
		limit = max(limit, 1)
	}
	_, err := e.pool.AddPartition(policy.PartitionConfig{
		Min:          int(spec.MinBytes >> e.pageShift),
		Max:          int(limit),
		Weight:       spec.Weight,
		ExpectedCost: spec.Model.Expected(e.cfg.PageBytes),
		Hits:         func() uint64 { return uint64(d.accesses - d.misses) },
	})
	if err == nil && e.tier != nil {
		err = e.tier.addDevice(d)
	}
	if err != nil {
		return fmt.Errorf("device %s: %w", spec.Name, err)
	}
	e.devices = append(e.devices, d)
	return nil
}

func (e *engine) feed(batch []trace.Request) error {
	var keys [lookAhead]uint64
	for i := range batch {
		if i%lookAhead == 0 {
			e.index.prefetch(firstPageKeys(keys[:0], batch[i:min(i+lookAhead, len(batch))], e.pageShift))
		}
		r := &batch[i]
		for e.stripePages == 0 && int(r.Device) >= len(e.devices) {
			if e.cfg.Spare == nil {
				return fmt.Errorf("the trace has more devices than the %d listed", len(e.devices))
			}
			if err := e.addDevice(Device{Name: fmt.Sprint(len(e.devices)), Model: *e.cfg.Spare}); err != nil {
				return err
			}
		}
		for e.idle == 0 {
			e.handle(e.events.Pop())
		}
		e.issue(r)
		if e.now > maxTime || e.now < 0 {
			return errors.New("the run would last over 100 years: use faster devices or milder faults")
		}
	}
	return nil
}

// handle moves the clock to an event, and acts on it.
func (e *engine) handle(at time.Duration, ev event) {
	if at >= min(e.nextTick, e.timeline.next) {
		e.passTime(at)
	}
	e.now = at
	if ev.pages > 0 && e.pool.Observe(int(ev.device), at, at-ev.issued, int(ev.pages)) {
		e.trim()
	}
	if ev.freesClient {
		e.idle++
	}
}

// passTime runs the policy ticks and takes the samples that are due by until.
func (e *engine) passTime(until time.Duration) {
	// In a long wait, run only the last minute of ticks. More would not change the
	// policy's state.
	e.nextTick = max(e.nextTick, until.Truncate(tickEvery)-time.Minute)
	for until >= min(e.nextTick, e.timeline.next) && until <= maxTime {
		if e.timeline.next < e.nextTick {
			e.timeline.add(e.sample(e.timeline.next))
			continue
		}
		if e.pool.Tick(e.nextTick) {
			e.trim()
		}
		if e.tier != nil {
			e.tier.tick(e.nextTick, e.devices)
		}
		e.nextTick += tickEvery
	}
}

func (e *engine) trim() {
	for f, ok := e.pool.Surplus(); ok; f, ok = e.pool.Surplus() {
		e.index.Delete(f)
	}
}

// issue gives a request to an idle client.
func (e *engine) issue(r *trace.Request) {
	e.idle--
	e.calls, e.fills = e.calls[:0], e.fills[:0]
	finish, failed := e.access(r), false
	for _, id := range e.calls {
		d := e.devices[id]
		e.call(d, r)
		finish, failed = max(finish, d.done), failed || d.failed
	}
	for _, fill := range e.fills {
		d := e.devices[fill.device]
		*e.index.Value(fill.frame) = d.done
		if d.failed {
			e.forget(fill.key)
		}
	}
	e.meter.add(e.now, finish-e.now, r.Length, failed)

	// If the request ends with a read, one event serves for both.
	last := event{freesClient: true}
	for _, id := range e.calls {
		d := e.devices[id]
		if r.Write || d.failed {
			continue
		}
		read := event{issued: e.now, pages: int32(d.last - d.first + 1), device: uint16(id)}
		if d.done == finish && last.pages == 0 {
			last, last.freesClient = read, true
		} else {
			e.events.Push(d.done, read)
		}
	}
	if e.idle == 0 && finish < e.events.Next() {
		e.handle(finish, last)
	} else {
		e.events.Push(finish, last)
	}
}

// access looks up a request's pages in the cache, and records the device calls
// that it needs. It returns the time at which the request would end without
// those calls.
func (e *engine) access(r *trace.Request) time.Duration {
	// Copying a page takes about a microsecond for each 4 KiB.
	finish := e.now + e.cfg.Overhead + time.Duration(r.Length/4+1)
	why := policy.Read
	if r.Write {
		why = policy.Write
	}
	object, base := objectOf(r), firstKey(r)
	page, last := pagesOf(r, e.pageShift)
	for page <= last {
		id, shift, end := r.Device, int64(0), last
		if e.stripePages > 0 {
			id, shift, end = e.stripe(object, page)
			end = min(end, last)
		}
		d := e.devices[id]
		for ; page <= end; page++ {
			key := base + uint64(page)
			d.accesses++
			if f, hit := e.index.Get(key); hit {
				e.pool.Touch(f)
				finish = max(finish, *e.index.Value(f))
				if !r.Write {
					continue
				}
			} else {
				d.misses++
				if !r.Write {
					e.originReads++
				}
				if f, _, ok := e.pool.Admit(int(id), policy.Key(object, page), why); ok {
					e.index.Put(f, key)
					e.fills = append(e.fills, fill{key, f, id})
				}
			}
			if !d.called {
				d.called, d.first = true, page+shift
				e.calls = append(e.calls, id)
			}
			d.last = page + shift
		}
	}
	return finish
}

// stripe locates a page in RAID-0. It returns the disk, the number to add to
// page to get its position on that disk, and the last page of its stripe unit.
// The disk of an object's first page is chosen by hashing.
func (e *engine) stripe(object uint64, page int64) (disk uint32, shift, end int64) {
	disks, unit := uint64(len(e.devices)), page/e.stripePages
	turn := uint64(unit) + object*golden>>40
	row := int64(uint64(unit) / disks)
	return uint32(turn % disks), (row - unit) * e.stripePages, (unit+1)*e.stripePages - 1
}

// call makes the request's one call to a device.
func (e *engine) call(d *device, r *trace.Request) {
	start, stop := d.first<<e.pageShift, (d.last+1)<<e.pageShift
	if d.called = false; e.tier != nil {
		d.done = e.callThroughTier(d, r, start, stop)
	} else {
		d.done = e.callDevice(d, r, start, stop)
	}
	wait := float64(d.done - e.now - e.cfg.Overhead)
	d.waited += wait
	if r.Write {
		d.waitedForWrites += wait
	}
}

// callDevice returns when the device has served the bytes from start up to stop.
func (e *engine) callDevice(d *device, r *trace.Request, start, stop int64) time.Duration {
	offset, length := start, stop-start
	if r.Object != 0 || e.stripePages > 0 && r.Device != 0 {
		// Scatter the objects that share a device over 8 GiB of it.
		offset += int64(policy.Key(objectOf(r), 1) % (8 * size.GiB))
	}
	var sent, received int64
	if r.Write {
		d.writes++
		sent = length
	} else {
		d.reads++
		received = length
	}
	at, network := e.now+e.cfg.Overhead, e.cfg.Network
	if network != nil {
		at = network.Send(e.now, at, &e.port, &d.port, sent)
	}
	at, d.failed = d.server.Serve(at, offset, length, r.Write)
	if network != nil {
		at = network.Send(e.now, at, &d.port, &e.port, received)
	}
	return at
}

// forget drops a page whose device call failed.
func (e *engine) forget(key uint64) {
	if f, ok := e.index.Get(key); ok {
		e.index.Delete(f)
		e.pool.Remove(f)
	}
}

func (e *engine) partition(id int) Partition {
	status := e.pool.Status(id)
	return Partition{State: status.State.String(), TargetBytes: int64(status.Target) << e.pageShift, ResidentBytes: int64(status.Resident) << e.pageShift}
}

func (e *engine) sample(at time.Duration) Sample {
	s := Sample{tally: e.meter.tally, Epochs: e.pool.Epochs(), Partitions: make([]Partition, len(e.devices))}
	s.tally.at = at
	for id, d := range e.devices {
		s.PageMisses += d.misses
		s.DeviceMisses = append(s.DeviceMisses, d.misses)
		s.Partitions[id] = e.partition(id)
	}
	return s
}

// finish runs until the requests in flight have ended, and returns the result.
func (e *engine) finish(context.Context) (Result, error) {
	if e.meter.requests == 0 {
		return Result{}, errors.New("the trace has no requests")
	}
	for e.events.Len() > 0 {
		e.handle(e.events.Pop())
	}
	r := Result{Policy: e.cfg.Policy, Coop: "none", CacheBytes: e.cfg.CacheBytes, OriginReads: e.originReads, Epochs: e.pool.Epochs()}
	e.meter.finish(e.now, &r)
	r.Timeline = e.timeline.finish(len(e.devices))
	for id, d := range e.devices {
		r.PageAccesses += d.accesses
		r.PageMisses += d.misses
		r.Devices = append(r.Devices, DeviceResult{
			Name:             d.Name,
			Model:            d.Model.Name,
			PageAccesses:     d.accesses,
			PageMisses:       d.misses,
			Reads:            d.reads,
			Writes:           d.writes,
			WaitSeconds:      d.waited / 1e9,
			WriteWaitSeconds: d.waitedForWrites / 1e9,
			MeanWaitUS:       d.waited / float64(max(d.reads+d.tier.reads+d.writes, 1)) / 1e3,
			Utilization:      d.server.Utilization(e.now),
			Partition:        e.partition(id),
			TierReadBytes:    d.tier.readBytes,
		})
		if t := e.tier; t != nil {
			r.TierCapacityBytes, r.TierReadBytes, r.TierWrittenBytes = t.CapacityBytes, r.TierReadBytes+d.tier.readBytes, t.written
			r.Devices[id].TierResidentBytes = int64(t.pool.Status(id).Resident) * t.BlockBytes
		}
	}
	r.OriginReads = max(0, r.OriginReads-r.TierReadBytes>>e.pageShift)
	r.HitRatio = 1 - float64(r.PageMisses)/float64(r.PageAccesses)
	return r, nil
}
