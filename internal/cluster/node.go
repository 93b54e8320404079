// Package cluster runs the cooperative cache across hosts. Package coop decides
// where pages are looked for and where victims go; this one finds the members,
// moves the bytes and keeps them consistent. docs/peers.md has the guarantees.
//
// A device takes part in one of three ways:
//
//   - [Node.Export] makes this node its home, which orders its writes.
//   - [Node.Attach] reaches it through its home, and caches it under a lease.
//   - [Node.ShareImage] and [Node.ShareDirectory] name an origin that every node
//     reaches by itself. A page's name includes its version, and never changes
//     its meaning.
package cluster

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// The versions of the protocol that this release speaks.
const oldestProtocol, newestProtocol = 1, 1

// Config describes a node.
type Config struct {
	// Listen is HOST:PORT, for both TCP and UDP.
	Listen string
	// Join lists members to meet the cluster through. It may include this node.
	Join     []string
	Key      Key
	Strategy coop.Strategy
	Cache    *cache.Cache
	Log      *slog.Logger
}

// Node is one member of a cluster.
//
// Locks are taken in this order: mu, the cache's, and then any other of this
// package. None is held across I/O.
type Node struct {
	id       coop.NodeID
	cache    *cache.Cache
	pageSize int
	strategy coop.Strategy
	log      *slog.Logger
	started  time.Time

	port       *port
	server     *grpc.Server
	roster     *roster
	departures *departures
	outbox     chan coop.Call
	homes      sync.Map // of *Home that are offered, by name

	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu      sync.Mutex
	coop    *coop.Node
	devices map[coop.DeviceID]*device
	objects map[coop.Object]*object
	// guests hold the pages forwarded here of files that this node has not opened.
	guests map[coop.Object]*object
}

// Start listens and joins the cluster. Members that cannot be reached are tried
// again later; one that does not match this node is an error.
func Start(ctx context.Context, config Config) (*Node, error) {
	port, err := openPort(config.Listen, config.Join, config.Key)
	if err != nil {
		return nil, err
	}
	stats := config.Cache.Stats()
	n := &Node{
		id:       coop.NodeID(newID()),
		cache:    config.Cache,
		pageSize: stats.PageSize,
		strategy: config.Strategy,
		log:      config.Log,
		started:  time.Now(),
		port:     port,
		server:   newServer(),
		outbox:   make(chan coop.Call, outboxCalls),
		devices:  map[coop.DeviceID]*device{},
		objects:  map[coop.Object]*object{},
		guests:   map[coop.Object]*object{},
	}
	n.coop = coop.New(coop.Config{
		Self: n.id, Strategy: n.strategy, Cache: localPages{n}, Seed: newID(), Jittery: true,
		// A home lists the copies of every node.
		DirectoryCopies: max(coop.DefaultDirectoryCopies, int(2*stats.Size)/n.pageSize),
	})
	n.running, n.stop = context.WithCancel(context.Background())
	if n.roster, err = newRoster(n, config.Key); err != nil {
		_ = port.Shutdown() // nothing was sent
		return nil, err
	}
	n.departures = newDepartures(n.pageSize)
	wire.RegisterPeerServer(n.server, service{node: n})
	n.workers.Go(func() { _ = n.server.Serve(callListener{port}) }) // fails only by being closed
	n.workers.Go(n.reportDepartures)
	for range outboxWorkers {
		n.workers.Go(n.sendOutbox)
	}
	if err := n.roster.start(ctx, config.Join); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// newID returns a random number that is not zero.
func newID() uint64 { return rand.Uint64() | 1 }

// Address returns the HOST:PORT by which other nodes know this one.
func (n *Node) Address() string { return n.port.address.String() }

// Close leaves the cluster. The node's devices should be closed first.
func (n *Node) Close() {
	n.stop()
	n.roster.leave()
	// Long enough for the last words to lessees to get out.
	force := time.AfterFunc(leaveTimeout, n.server.Stop)
	n.server.GracefulStop()
	force.Stop()
	n.workers.Wait()
	n.roster.closeLinks()
	n.departures.close()
}

// decide runs a step that uses the strategy, and queues the background calls
// that it made. They are hints, so a full queue drops them.
func (n *Node) decide(step func(now time.Duration)) {
	n.mu.Lock()
	step(time.Since(n.started))
	calls := n.coop.Outbox()
	n.mu.Unlock()
	for _, call := range joinNotices(calls) {
		select {
		case n.outbox <- call:
		default:
		}
	}
}

// joinNotices makes one call of notices to one node that follow each other.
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

// signal wakes a goroutine, now or when it next waits.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
