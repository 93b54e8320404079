package coop

import (
	"slices"
	"time"
)

const (
	// A node is overloaded when it has more open requests than this, and more than twice
	// the mean.
	overloadedAbove = 20
	// A file's set of servers shrinks when it has not changed for this long.
	replicaLife = 20 * time.Second
)

// Dispatcher is L2S, a locality-aware server: it moves requests to the data,
// not data to the requests. Each file has one server, and more only while that
// one is overloaded. It sees every node's load, so only the simulator can run it.
type Dispatcher struct {
	loads []int
	open  int
	files map[Object]*serverSet
}

type serverSet struct {
	nodes   []int
	changed time.Duration
}

// NewDispatcher returns a dispatcher for nodes numbered from zero.
func NewDispatcher(nodes int) *Dispatcher {
	return &Dispatcher{loads: make([]int, nodes), files: map[Object]*serverSet{}}
}

// Assign chooses the node to serve a request for file that arrived at the node
// numbered arrival.
func (d *Dispatcher) Assign(now time.Duration, file Object, arrival int) int {
	set := d.files[file]
	if set == nil {
		set = &serverSet{nodes: []int{d.unlessOverloaded(arrival)}, changed: now}
		d.files[file] = set
	}
	slices.SortStableFunc(set.nodes, func(a, b int) int { return d.loads[a] - d.loads[b] })
	node := d.unlessOverloaded(set.nodes[0])
	switch {
	case node != set.nodes[0]:
		set.nodes, set.changed = append(set.nodes, node), now
	case len(set.nodes) > 1 && now-set.changed > replicaLife:
		set.nodes, set.changed = set.nodes[:len(set.nodes)-1], now
	}
	d.loads[node]++
	d.open++
	return node
}

// Done reports that a node has finished a request.
func (d *Dispatcher) Done(node int) {
	d.loads[node]--
	d.open--
}

func (d *Dispatcher) unlessOverloaded(node int) int {
	if load := d.loads[node]; load > overloadedAbove && load*len(d.loads) > 2*d.open {
		return slices.Index(d.loads, slices.Min(d.loads))
	}
	return node
}
