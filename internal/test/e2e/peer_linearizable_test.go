package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

var (
	faultSeed   = flag.Uint64("peers.seed", 1, "the first round's seed in TestPeersAreLinearizable")
	faultRounds = flag.Int("peers.rounds", 0, "run this many long rounds of TestPeersAreLinearizable, and not the short one")
)

// The disk starts with registers, which are checked. Each holds one number over
// and over, and two share a page. The rest is read to push them out of caches.
const (
	registerBytes = 2048
	registers     = 12
	registerDisk  = 8 * size.MiB
)

// access is a read or a write of one register.
type access struct {
	register int
	write    bool
	value    uint64
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, registers)
		for _, op := range history {
			r := op.Input.(access).register
			parts[r] = append(parts[r], op)
		}
		return parts
	},
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.write || a.value == state, a.value
	},
	DescribeOperation: func(input, _ any) string { return fmt.Sprintf("%+v", input) },
}

// history is what the clients of one round saw.
type history struct {
	t      *testing.T
	start  time.Time
	values atomic.Uint64
	// writes counts those that have succeeded through each node.
	writes     []atomic.Int64
	firstError atomic.Pointer[error]

	mu      sync.Mutex
	certain []porcupine.Operation
	// unsure writes failed, and may take effect at any later time.
	unsure []porcupine.Operation
}

func (h *history) now() int64 { return int64(time.Since(h.start)) }

func (h *history) record(to *[]porcupine.Operation, op porcupine.Operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	*to = append(*to, op)
}

func (h *history) read(c *nbdclient.Client, id, first, count int) error {
	data, call := make([]byte, count*registerBytes), h.now()
	if err := c.Read(inAMinute(), data, int64(first*registerBytes)); err != nil {
		return err
	}
	done := h.now()
	for i := range count {
		held := data[i*registerBytes:][:registerBytes]
		if !bytes.Equal(held[8:], held[:registerBytes-8]) {
			h.t.Errorf("client %d read a mix of values in register %d", id, first+i)
		}
		h.record(&h.certain, porcupine.Operation{ClientId: id, Call: call, Return: done, Input: access{first + i, false, binary.BigEndian.Uint64(held)}})
	}
	return nil
}

func (h *history) write(c *nbdclient.Client, id, first, count int) error {
	value, call := h.values.Add(1), h.now()
	err := c.Write(inAMinute(), bytes.Repeat(binary.BigEndian.AppendUint64(nil, value), count*registerBytes/8), int64(first*registerBytes))
	to, done := &h.certain, h.now()
	if err != nil {
		to, done = &h.unsure, math.MaxInt64
	}
	for i := range count {
		h.record(to, porcupine.Operation{ClientId: id, Call: call, Return: done, Input: access{first + i, true, value}})
	}
	return err
}

// operations leaves out the unsure writes that nobody saw. They fit at the end
// of any order, and each would double the search.
func (h *history) operations() []porcupine.Operation {
	seen := map[access]bool{}
	for _, op := range h.certain {
		a := op.Input.(access)
		seen[access{a.register, true, a.value}] = true
	}
	return slices.Concat(h.certain, slices.DeleteFunc(slices.Clone(h.unsure), func(op porcupine.Operation) bool { return !seen[op.Input.(access)] }))
}

// keepBusy repeats a step until ctx ends, on a new connection after an error.
func keepBusy(ctx context.Context, uri *nbdclient.URI, random *rand.Rand, meanPause time.Duration, step func(*nbdclient.Client) error) {
	pause := func() bool {
		time.Sleep(time.Duration(random.ExpFloat64() * float64(meanPause)))
		return ctx.Err() == nil
	}
	for pause() {
		if c, err := nbdclient.Dial(ctx, uri); err == nil {
			for busy := true; busy; {
				busy = step(c) == nil && pause()
			}
			c.Close()
		}
	}
}

// startClients gives a node a reader for each page. One that roamed would soon
// miss and wait, and so not catch a node that answers from its cache too long.
func (h *history) startClients(ctx context.Context, clients *sync.WaitGroup, seed uint64, index int, node *testenv.Daemon) {
	uri, err := nbdclient.ParseURI(node.URI("disk"))
	if err != nil {
		h.t.Fatal(err)
	}
	const pages, writers = registers / 2, 2
	for role := range pages + writers + 1 {
		id := index*(pages+writers+1) + role
		random := rand.New(rand.NewPCG(seed, uint64(id)))
		filler := make([]byte, 128*size.KiB)
		pause, step := 40*time.Millisecond, func(c *nbdclient.Client) error {
			return c.Read(inAMinute(), filler, (1+random.Int64N(registerDisk/int64(len(filler))-1))*int64(len(filler)))
		}
		if role < pages {
			pause, step = 15*time.Millisecond, func(c *nbdclient.Client) error { return h.read(c, id, 2*role, 2) }
		} else if role < pages+writers {
			step = func(c *nbdclient.Client) error {
				first := random.IntN(registers)
				count := min(1+random.IntN(4), registers-first)
				if err := h.write(c, id, first, count); err != nil {
					return err
				}
				h.writes[index].Add(1)
				return h.read(c, id, 0, registers)
			}
		}
		clients.Go(func() {
			keepBusy(ctx, uri, random, pause, func(c *nbdclient.Client) error {
				err := step(c)
				if err != nil {
					h.firstError.CompareAndSwap(nil, &err)
				}
				return err
			})
		})
	}
}

// awaitWrites returns once every node has made progress, with no help.
func (h *history) awaitWrites() {
	for i := range h.writes {
		before := h.writes[i].Load()
		testenv.Eventually(h.t, fmt.Sprintf("writes through node %d", i), func() bool { return h.writes[i].Load() > before+2 })
	}
}

// nodeFault starts a fault, and returns what ends it.
type nodeFault struct {
	name  string
	start func(victim, other *testenv.Node) (end func())
}

var (
	killed = nodeFault{"killed", func(n, _ *testenv.Node) func() {
		n.Kill()
		return n.Restart
	}}
	bounced = nodeFault{"killed and restarted at once", func(n, _ *testenv.Node) func() {
		n.Kill()
		n.Restart()
		return func() {}
	}}
	stopped = nodeFault{"stopped", func(n, _ *testenv.Node) func() {
		_ = n.Stop() // it may have a lost write to report
		return n.Restart
	}}
	paused = nodeFault{"paused", func(n, _ *testenv.Node) func() {
		n.Signal(syscall.SIGSTOP)
		return func() { n.Signal(syscall.SIGCONT) }
	}}
	cutOff = nodeFault{"cut off", func(n, _ *testenv.Node) func() {
		n.Host.CutOff()
		return n.Host.Reconnect
	}}
	// A restart may be refused while another fault holds up the node's requests.
	handedOver = nodeFault{"handed over", func(n, _ *testenv.Node) func() {
		n.TryHandOver()
		return func() {}
	}}
	deaf = nodeFault{"deaf to one node", func(n, other *testenv.Node) func() {
		n.Host.DropFrom(other.Host)
		return n.Host.Reconnect
	}}
)

// blow is a fault of one node, of which 0 is the home.
type blow struct {
	nodeFault
	victim int
}

// episode is faults at one time, on different nodes.
type episode struct {
	blows  []blow
	length time.Duration
}

const faultNodes = 4

// pastLease is long enough for writes to go on without a node.
const pastLease = 2500 * time.Millisecond

func shortRound(random *rand.Rand) []episode {
	episodes := []episode{
		{[]blow{{cutOff, 1}, {paused, 2}}, pastLease},
		// The home is back while the node that is cut off still has a lease.
		{[]blow{{cutOff, 3}, {bounced, 0}}, pastLease},
		{[]blow{{killed, 2}, {deaf, 1}}, pastLease},
		{[]blow{{paused, 0}}, pastLease},
		{[]blow{{stopped, 3}}, 0},
		{[]blow{{handedOver, 1}, {handedOver, 2}, {cutOff, 3}, {handedOver, 0}}, 0},
	}
	random.Shuffle(len(episodes), func(i, j int) { episodes[i], episodes[j] = episodes[j], episodes[i] })
	return episodes
}

func longRound(random *rand.Rand) (episodes []episode) {
	faults := []nodeFault{killed, bounced, stopped, paused, cutOff, deaf, handedOver, handedOver}
	// Up to a lease, past a session's silence, and past gossip's verdict.
	limits := []time.Duration{2 * time.Second, 4 * time.Second, 9 * time.Second}
	for range 12 {
		e := episode{length: time.Duration(random.Int64N(int64(limits[random.IntN(len(limits))])))}
		for _, victim := range random.Perm(faultNodes)[:1+random.IntN(2)] {
			e.blows = append(e.blows, blow{faults[random.IntN(len(faults))], victim})
		}
		// Nodes that only attach cannot start without the home.
		slices.SortFunc(e.blows, func(a, b blow) int { return b.victim - a.victim })
		episodes = append(episodes, e)
	}
	return episodes
}

func (e episode) play(t *testing.T, h *history, nodes []*testenv.Node) {
	var ends []func()
	for _, b := range e.blows {
		t.Logf("%5.1f s: node %d %s for %v", time.Since(h.start).Seconds(), b.victim, b.name, e.length.Round(time.Millisecond))
		other := nodes[0]
		if b.victim == 0 {
			other = nodes[1]
		}
		ends = append(ends, b.start(nodes[b.victim], other))
	}
	time.Sleep(e.length)
	for _, end := range slices.Backward(ends) {
		end()
	}
	h.awaitWrites()
}

func checkRound(t *testing.T, seed uint64, strategy string, plan func(*rand.Rand) []episode) {
	cluster := testenv.NewCluster(t)
	flags := []string{"--cache", "4MiB", "--coop", strategy}
	cluster.AddNode(append(flags, "disk="+testenv.SparseFile(t, registerDisk)+",model=2ms")...)
	cluster.AddNodes(faultNodes-1, append(flags, "disk=peer://disk")...)

	h := &history{t: t, start: time.Now(), writes: make([]atomic.Int64, faultNodes)}
	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer cancel()
	for i, node := range cluster.Nodes {
		h.startClients(ctx, &clients, seed, i, node.Daemon)
	}
	h.awaitWrites()
	for _, e := range plan(rand.New(rand.NewPCG(seed, 0))) {
		e.play(t, h, cluster.Nodes)
	}
	cancel()
	clients.Wait()

	var hits, fromPeers int64
	for _, node := range cluster.Nodes[1:] {
		disk := node.Device("disk")
		hits, fromPeers = hits+disk.Hits, fromPeers+disk.PeerReadBytes
	}
	if hits == 0 || fromPeers == 0 {
		t.Errorf("with %d hits and %d bytes from peers, the caches were not put to the test", hits, fromPeers)
	}
	h.check()
}

func (h *history) check() {
	t, operations := h.t, h.operations()
	t.Logf("%d operations, %d writes, %d of unknown outcome", len(operations), h.values.Load(), len(h.unsure))
	if result := porcupine.CheckOperationsTimeout(registerModel, operations, 2*time.Minute); result != porcupine.Ok {
		t.Errorf("the history is %s: see %s", result, drawHistory(t, operations))
	}
}

func drawHistory(t *testing.T, operations []porcupine.Operation) string {
	_, info := porcupine.CheckOperationsVerbose(registerModel, operations, time.Minute)
	page, err := os.CreateTemp("", "ballast-history-*.html")
	if err != nil {
		t.Fatal(err)
	}
	defer page.Close()
	if err := porcupine.Visualize(registerModel, info, page); err != nil {
		t.Fatal(err)
	}
	return page.Name()
}

func TestPeersAreLinearizable(t *testing.T) {
	t.Parallel()
	if *faultRounds == 0 {
		checkRound(t, *faultSeed, coop.Default, shortRound)
	}
	for round := range uint64(*faultRounds) {
		seed, strategies := *faultSeed+round, coop.LiveNames()
		strategy := strategies[seed%uint64(len(strategies))]
		t.Run(fmt.Sprintf("seed %d with %s", seed, strategy), func(t *testing.T) {
			t.Parallel()
			checkRound(t, seed, strategy, longRound)
		})
	}
}
