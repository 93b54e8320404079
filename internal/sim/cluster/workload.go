package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/trace"
)

// maxRequests keeps a workload within 2 GiB.
const maxRequests = 1 << 26

type request struct {
	object         uint64
	offset, length int64
	client         uint16
	device         uint16
	home           uint16 // the node whose disk has the file, in the Local layout
	write          bool
}

// Workload is a trace shared out among nodes. Any number of runs may use it at once.
type Workload struct {
	requests []request
	byNode   [][]int32
	devices  int
	writes   bool
}

// Load reads a whole trace. A request goes to the node with its client's number,
// modulo nodes. A trace with only one client is dealt to the nodes in turn.
func Load(ctx context.Context, source trace.Source, nodes int) (*Workload, error) {
	if nodes < 1 || nodes > MaxNodes {
		return nil, fmt.Errorf("there must be from 1 to %d nodes", MaxNodes)
	}
	w := &Workload{byNode: make([][]int32, nodes)}
	batch, manyClients := make([]trace.Request, 2048), false
	for {
		n, err := source.Read(batch)
		if errors.Is(err, io.EOF) {
			break
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if len(w.requests)+n > maxRequests {
			return nil, fmt.Errorf("a cluster's trace is held in memory, up to %d requests: use a shorter one", maxRequests)
		}
		for _, r := range batch[:n] {
			w.requests = append(w.requests, request{
				object: r.Object, offset: r.Offset, length: r.Length,
				client: uint16(r.Client % uint32(nodes)), device: uint16(r.Device), write: r.Write,
			})
			w.devices = max(w.devices, int(r.Device)+1)
			w.writes = w.writes || r.Write
			manyClients = manyClients || r.Client != 0
		}
	}
	w.deal(!manyClients)
	w.placeFiles()
	return w, nil
}

// DealInTurn assigns the requests to nodes round robin, as DNS would, whichever
// client made them.
func (w *Workload) DealInTurn() { w.deal(true) }

func (w *Workload) deal(inTurn bool) {
	clear(w.byNode)
	for i := range w.requests {
		r := &w.requests[i]
		if inTurn {
			r.client = uint16(i % w.Nodes())
		}
		w.byNode[r.client] = append(w.byNode[r.client], int32(i))
	}
}

// placeFiles fills the nodes' disks evenly. Each file, in order of appearance,
// goes to the emptiest disk, whatever its popularity.
func (w *Workload) placeFiles() {
	type file struct {
		object uint64
		device uint16
	}
	sizes, homes := map[file]int64{}, map[file]uint16{}
	for _, r := range w.requests {
		f := file{r.object, r.device}
		sizes[f] = max(sizes[f], min(r.offset+r.length, trace.MaxObjectBytes))
	}
	var disks sim.Queue[uint16] // A priority queue, keyed by the bytes that each disk holds.
	for node := range w.Nodes() {
		disks.Push(0, uint16(node))
	}
	for i := range w.requests {
		r := &w.requests[i]
		f := file{r.object, r.device}
		if _, placed := homes[f]; !placed {
			held, node := disks.Pop()
			disks.Push(held+time.Duration(sizes[f]), node)
			homes[f] = node
		}
		r.home = homes[f]
	}
}

// Nodes returns the number of nodes.
func (w *Workload) Nodes() int { return len(w.byNode) }

// IdleNodes returns how many nodes have no request.
func (w *Workload) IdleNodes() (idle int) {
	for _, share := range w.byNode {
		if len(share) == 0 {
			idle++
		}
	}
	return idle
}
