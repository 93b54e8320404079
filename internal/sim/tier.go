package sim

import (
	"fmt"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
	"github.com/ballastcache/ballast/internal/volume/tier/admission"
)

const (
	// tierRun is how much the tier writes at once.
	tierRun     = size.MiB
	outbidEvery = 5 * tickEvery
)

// Tier is a fast disk between the cache and the devices.
type Tier struct {
	// CapacityBytes is the room for blocks, which is less than the tier's size.
	CapacityBytes, BlockBytes int64
	Model                     model.Model
}

func (t *Tier) check() error {
	switch {
	case t == nil:
	case t.BlockBytes <= 0 || t.CapacityBytes < t.BlockBytes:
		return fmt.Errorf("the tier holds no block of %s: make it larger, or the pages smaller", size.Format(t.BlockBytes))
	case t.CapacityBytes/t.BlockBytes > MaxPages:
		return fmt.Errorf("a tier of %s is over the limit of %d simulated blocks: make it smaller", size.Format(t.CapacityBytes), MaxPages)
	}
	return nil
}

// tier is the state of a Tier during a run. As in the daemon, package admission
// decides which blocks get in, and the policy which stay.
type tier struct {
	Tier
	policy string
	pool   *policy.Pool
	// index holds, for each block, the time at which its data arrives.
	index   *Index[time.Duration]
	recent  admission.Recent
	server  *Server
	written int64
}

// tierShare is one device's part of the tier.
type tierShare struct {
	source    admission.Source
	hits      uint64 // blocks
	readBytes int64
	// reads counts those that needed no call to the device.
	reads  int64
	stored int // blocks
	outbid bool
}

func newTier(cfg Config) (*tier, error) {
	if cfg.Policy == Belady { // It knows the future of the cache, not that of the cache's misses.
		cfg.Policy = policy.Default
	}
	blocks := int(cfg.Tier.CapacityBytes / cfg.Tier.BlockBytes)
	pool, err := policy.New(policy.Config{Name: cfg.Policy, Frames: blocks, Seed: cfg.Seed})
	return &tier{
		Tier: *cfg.Tier, policy: cfg.Policy, pool: pool, index: NewIndex[time.Duration](blocks), recent: admission.NewRecent(blocks),
		server: NewServer(cfg.Tier.Model, policy.Key(cfg.Seed, -1)),
	}, err
}

func (t *tier) addDevice(d *device) error {
	_, err := t.pool.AddPartition(policy.PartitionConfig{Weight: d.Weight, Hits: func() uint64 { return d.tier.hits }})
	return err
}

func (t *tier) has(position uint64) bool {
	_, stored := t.index.Get(position)
	return stored
}

// tick does the work that goes by the clock.
func (t *tier) tick(now time.Duration, devices []*device) {
	if t.pool.Tick(now) {
		t.trim()
	}
	if now%outbidEvery == 0 {
		for _, d := range devices {
			d.tier.outbid = admission.IsOutbid(t.policy, t.pool.Status(d.id), d.tier.stored, int(t.CapacityBytes/t.BlockBytes))
		}
	}
}

func (t *tier) trim() {
	for f, ok := t.pool.Surplus(); ok; f, ok = t.pool.Surplus() {
		t.index.Delete(f)
	}
}

// blocksOf returns the blocks from first up to end that a range of bytes overlaps.
func (t *tier) blocksOf(start, stop int64) (first, end int64) {
	return start / t.BlockBytes, (stop + t.BlockBytes - 1) / t.BlockBytes
}

// callThroughTier serves the bytes from start up to stop of a request's object on
// one device. A write only takes its blocks out of the tier.
func (e *engine) callThroughTier(d *device, r *trace.Request, start, stop int64) (done time.Duration) {
	t, base := e.tier, policy.Key(objectOf(r), int64(d.id))
	first, end := t.blocksOf(start, stop)
	// The device is read from the first missing block to the last.
	gapStart, gapStop := stop, start
	for block := first; block < end; block++ {
		switch f, stored := t.index.Get(base + uint64(block)); {
		case stored && r.Write:
			t.index.Delete(f)
			t.pool.Remove(f)
		case stored && !d.tier.source.Bypassed:
			t.pool.Touch(f)
			d.tier.hits++
			done = max(done, *t.index.Value(f))
		default:
			gapStart, gapStop = min(gapStart, max(start, block*t.BlockBytes)), min(stop, (block+1)*t.BlockBytes)
		}
	}
	if r.Write {
		return e.callDevice(d, r, start, stop)
	}
	if supplied := stop - start - max(0, gapStop-gapStart); supplied > 0 {
		d.tier.readBytes += supplied
		read, _ := t.server.Serve(e.now+e.cfg.Overhead, start, supplied, false)
		done = max(done, read)
	}
	if gapStart >= gapStop {
		d.tier.reads++
		d.failed = false
		return done
	}
	return max(done, e.fillTier(d, r, base, gapStart, gapStop))
}

// fillTier reads bytes that the tier lacks from the device, and offers them to it.
func (e *engine) fillTier(d *device, r *trace.Request, base uint64, start, stop int64) (done time.Duration) {
	t, source := e.tier, &d.tier.source
	first, end := t.blocksOf(start, stop)
	miss := t.recent.Classify(base, first, end, t.has)
	if source.Wants(miss, t.pool.Free() > 0, d.tier.outbid) {
		start, stop = first*t.BlockBytes, end*t.BlockBytes
	}
	if done = e.callDevice(d, r, start, stop); d.failed {
		return done
	}
	took := done - e.now - e.cfg.Overhead
	source.Observe(took, int(stop-start))
	source.Compare(t.BlockBytes, t.Model.Expected)
	wanted, stored := source.Wants(miss, t.pool.Free() > 0, d.tier.outbid), 0
	source.Note(miss)
	for block := first; block < end && source.Storing; block++ {
		position, whole := base+uint64(block), start <= block*t.BlockBytes && (block+1)*t.BlockBytes <= stop
		if t.recent.Add(position); !wanted || !whole || t.has(position) {
			continue
		}
		if f, _, ok := t.pool.Admit(d.id, policy.Key(0, int64(position)), policy.Read); ok {
			t.index.Put(f, position)
			*t.index.Value(f) = done
			stored++
			if t.written += t.BlockBytes; t.written%tierRun < t.BlockBytes {
				t.server.Serve(e.now+e.cfg.Overhead, t.written, max(tierRun, t.BlockBytes), true)
			}
		}
	}
	if d.tier.stored += stored; stored > 0 && t.pool.Observe(d.id, e.now, max(took-t.Model.Expected(stop-start), 1), stored) {
		t.trim()
	}
	return done
}
