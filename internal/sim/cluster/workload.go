package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ballastcache/ballast/internal/trace"
)

// maxRequests keeps a workload within 2 GiB.
const maxRequests = 1 << 26

type request struct {
	object         uint64
	offset, length int64
	client         uint32
	device         uint16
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
// modulo nodes. Requests are dealt to the nodes in turn if inTurn is set or the
// trace has only one client.
func Load(ctx context.Context, source trace.Source, nodes int, inTurn bool) (*Workload, error) {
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
			w.requests = append(w.requests, request{r.Object, r.Offset, r.Length, r.Client, uint16(r.Device), r.Write})
			w.devices = max(w.devices, int(r.Device)+1)
			w.writes = w.writes || r.Write
			manyClients = manyClients || r.Client != 0
		}
	}
	for i := range w.requests {
		r := &w.requests[i]
		if inTurn || !manyClients {
			r.client = uint32(i)
		}
		r.client %= uint32(nodes)
		w.byNode[r.client] = append(w.byNode[r.client], int32(i))
	}
	return w, nil
}

// Nodes returns the number of nodes.
func (w *Workload) Nodes() int { return len(w.byNode) }

// Devices returns how many devices the trace names.
func (w *Workload) Devices() int { return w.devices }
