// Package transfer moves pages between the caches of a cluster's nodes. It is a
// tier of the cache: it asks peers for the pages that this node misses, supplies
// theirs, and forwards victims. Package coop makes every such decision.
package transfer

import (
	"log/slog"
	"sync"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// Exchange is this node's part in the cooperative cache. Its lock is taken before
// the cache's, and is never held across I/O.
type Exchange struct {
	roster   *member.Roster
	cache    *cache.Cache
	pageSize int
	strategy coop.Strategy
	log      *slog.Logger
	started  time.Time
	outbox   chan coop.Call
	departed wait.Signal
	workers  sync.WaitGroup
	tiers    sync.Map // of TierReader, by coop.DeviceID

	mu          sync.Mutex
	coop        *coop.Node
	directories map[coop.DeviceID]*Device
	objects     map[coop.Object]*Object
	// guests hold the pages forwarded here of files that this node has not opened.
	guests map[coop.Object]*Object
	// victims and discards have left the cache, and the strategy has yet to hear.
	victims, discards []coop.Extent
	// toRemind are the members that must be told again what this node holds.
	toRemind map[coop.NodeID]bool
}

// Start returns an exchange that runs until the roster is closed.
func Start(roster *member.Roster, pages *cache.Cache, strategy coop.Strategy, log *slog.Logger) *Exchange {
	stats := pages.Stats()
	x := &Exchange{
		roster: roster, cache: pages, pageSize: stats.PageSize, strategy: strategy, log: log, started: time.Now(),
		outbox:      make(chan coop.Call, outboxCalls),
		departed:    wait.NewSignal(),
		directories: map[coop.DeviceID]*Device{},
		objects:     map[coop.Object]*Object{},
		guests:      map[coop.Object]*Object{},
		toRemind:    map[coop.NodeID]bool{},
	}
	x.coop = coop.New(coop.Config{
		Self: roster.ID(), Strategy: strategy, Cache: localPages{x}, Seed: wire.NewID(), Jittery: true,
		// A home lists the copies of every node.
		DirectoryCopies: max(coop.DefaultDirectoryCopies, int(2*stats.Size)/x.pageSize),
	})
	x.workers.Go(x.doChores)
	for range outboxWorkers {
		x.workers.Go(x.sendOutbox)
	}
	return x
}

// Wait returns once the exchange has stopped.
func (x *Exchange) Wait() { x.workers.Wait() }

// withStrategy runs a step that uses the strategy, and queues the background calls
// that it made. They are hints, so a full queue drops them.
func (x *Exchange) withStrategy(step func(now time.Duration)) {
	x.mu.Lock()
	step(time.Since(x.started))
	calls := x.coop.Outbox()
	x.mu.Unlock()
	for _, call := range joinNotices(calls) {
		select {
		case x.outbox <- call:
		default:
		}
	}
}

// joinNotices merges consecutive notices to the same node into one call.
func joinNotices(calls []coop.Call) []coop.Call {
	joined := calls[:0]
	for _, call := range calls {
		if len(joined) > 0 {
			last := &joined[len(joined)-1]
			if last.Kind == coop.Notice && call.Kind == coop.Notice && last.To == call.To && call.Silent == 0 {
				last.Held, last.Gone, last.Price = append(last.Held, call.Held...), append(last.Gone, call.Gone...), call.Price
				continue
			}
		}
		joined = append(joined, call)
	}
	return joined
}
