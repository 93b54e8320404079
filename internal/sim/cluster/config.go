// Package cluster replays a trace on many nodes that cooperate, in virtual time.
// Each node runs the daemon's own coop.Node over its own policy.Pool, and learns
// of the others only by messages, which cross links and queue for processors and
// disks. Equal inputs and seeds give equal results.
//
// Nodes are closed loops, each working through its own share of the trace.
// As in the daemon, a write goes through the home, which first has every other node
// drop the pages.
package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Limits on a Config, which keep a run's own memory to a few GiB.
const (
	MaxNodes = 10_000
	MaxPages = 1 << 24
	// maxPartitions bounds nodes times devices.
	maxPartitions = 1 << 20
)

// Layout says where the devices and the directory are.
type Layout string

// The possible layouts.
const (
	// Home is one server that has the devices and keeps the directory.
	Home Layout = "home"
	// Shared is a plain file server, with the directory spread over the nodes.
	Shared Layout = "shared"
	// Local puts each file on one node's disk. That node keeps its directory.
	Local Layout = "local"
)

// Config describes a cluster.
type Config struct {
	Strategy string // one of coop.Names; "" is the default
	// Policy is each node's own. The default is LRU, as in the papers, and
	// the daemon's default for a strategy that measures its devices.
	Policy string
	Tuning policy.Tuning

	CacheBytes       int64 // of each node
	ServerCacheBytes int64
	PageBytes        int64 // 0 means 4096
	Clients          int   // requests outstanding at each node; 0 means 1
	Seed             uint64

	Layout Layout // "" means Home
	// Devices are indexed by Request.Device, or striped over if StripeBytes is set.
	Devices     []model.Model
	StripeBytes int64
	Hardware    Hardware // the zero Hardware means Gigabit
	// DirectoryCopies limits each node's directory. 0 is enough for all caches.
	DirectoryCopies int

	// Warmup is the fraction of requests left out, as in sim.Config.
	Warmup float64

	finished *atomic.Int64 // counts finished requests, for Progress
}

// Hardware gives the costs of moving a request through the cluster.
type Hardware struct {
	// LinkRate and OriginLinkRate are in bytes of payload a second, each way.
	LinkRate, OriginLinkRate float64
	Latency                  time.Duration // for each message
	// Relayed makes a directory pass a request on to the holder, so a read takes three
	// hops. The daemon's directory sends the holder's name back instead, which makes
	// four.
	Relayed bool
	// Unqueued makes the cluster take one request at a time, with no contention.
	Unqueued bool

	// A node's processor takes RequestCPU for each request, and MessageCPU for each
	// message received. It copies CopyRate bytes a second.
	RequestCPU, MessageCPU time.Duration
	CopyRate               float64

	// FileDisk, if set, stands in for every model in Config.Devices.
	FileDisk *FileDisk
}

// PayloadRate returns the bytes of payload a second on an Ethernet link, where
// each 1,480 bytes take 1,538 on the wire.
func PayloadRate(bitsPerSecond float64) float64 { return bitsPerSecond / 8 * 1480 / 1538 }

// Gigabit returns present-day hosts on switched 1 Gbit/s Ethernet.
func Gigabit() Hardware {
	return Hardware{
		LinkRate: PayloadRate(1e9), OriginLinkRate: PayloadRate(1e9), Latency: 50 * time.Microsecond,
		MessageCPU: 2 * time.Microsecond, CopyRate: 4e9,
	}
}

func (c Config) withDefaults() Config {
	c.Policy = cmp.Or(c.Policy, "lru")
	c.PageBytes = cmp.Or(c.PageBytes, 4*size.KiB)
	c.Clients = cmp.Or(c.Clients, 1)
	c.Layout = cmp.Or(c.Layout, Home)
	c.Hardware = cmp.Or(c.Hardware, Gigabit())
	c.Warmup = max(cmp.Or(c.Warmup, sim.DefaultWarmup), 0)
	return c
}

func (c Config) resolve(nodes int) (Config, coop.Strategy, error) {
	strategy, err := coop.Parse(c.Strategy)
	if err != nil {
		return c, strategy, err
	}
	if strategy.Measured {
		c.Policy = cmp.Or(c.Policy, policy.Default)
	}
	c = c.withDefaults()
	return c, strategy, c.check(nodes, strategy)
}

func (c Config) check(nodes int, strategy coop.Strategy) error {
	node := sim.Config{
		Policy: c.Policy, Tuning: c.Tuning, CacheBytes: c.CacheBytes, PageBytes: c.PageBytes,
		Clients: c.Clients, StripeBytes: c.StripeBytes, Devices: sim.DevicesOf(c.Devices), Warmup: c.Warmup,
	}
	if err := node.Check(); err != nil {
		return err
	}
	partitions := nodes * len(c.Devices)
	if c.Layout == Local {
		partitions *= nodes
	}
	switch h := c.Hardware; {
	case nodes < 1 || nodes > MaxNodes:
		return fmt.Errorf("there must be from 1 to %d nodes", MaxNodes)
	case c.Policy == sim.Belady:
		return errors.New("belady cannot know what peers will ask of a node: choose another policy")
	case !slices.Contains([]Layout{Home, Shared, Local}, c.Layout):
		return fmt.Errorf("unknown layout %q: choose from %s, %s, %s", c.Layout, Home, Shared, Local)
	case strategy.NeedsServer() && c.Layout != Home:
		return fmt.Errorf("%s needs a server that keeps the directory: use the layout %s", strategy.Name, Home)
	case c.ServerCacheBytes != 0 && c.Layout == Local:
		return fmt.Errorf("the layout %s has no server to give a cache: use %s or %s", Local, Home, Shared)
	case c.ServerCacheBytes < 0 || c.ServerCacheBytes/c.PageBytes+int64(nodes)*(c.CacheBytes/c.PageBytes) > MaxPages:
		return fmt.Errorf("the caches together are over the limit of %d simulated pages: use larger pages", MaxPages)
	case partitions > maxPartitions:
		return fmt.Errorf("%d nodes with %d devices are too many to simulate: use fewer, or stripe over a short list", nodes, len(c.Devices))
	case !(h.LinkRate >= 1e3 && h.OriginLinkRate >= 1e3 && h.CopyRate >= 1e3):
		return errors.New("a link is too slow to simulate: give a rate such as 100Mbit")
	case c.DirectoryCopies < 0:
		return errors.New("a directory cannot list fewer than no copies: give a number from 1 up")
	case h.Latency < 0 || h.Latency > time.Minute:
		return errors.New("the network's latency must be from 0 to 1m")
	}
	return nil
}
