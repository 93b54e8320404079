// Package cluster runs the cooperative cache across hosts. It joins three parts:
// package member finds the other nodes, package transfer moves pages between
// them, and package lease keeps the disks that they write consistent.
//
// A device takes part in one of three ways:
//
//   - [lease.Service.Export] makes this node its home, which orders its writes.
//   - [lease.Service.Attach] reaches it through its home, and caches it under a lease.
//   - [transfer.Exchange.ShareImage] and [transfer.Exchange.ShareDirectory] name an
//     origin that every node reaches by itself. A page's name includes its
//     version, and never changes its meaning.
package cluster

import (
	"context"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/lease"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// Node is one member of a cluster. Each part answers its own calls of the peer
// protocol.
type Node struct {
	*member.Roster
	*transfer.Exchange
	*lease.Service
	unimplemented
}

// unimplemented puts gRPC's fallback methods a level deeper than the parts' own.
type unimplemented struct{ wire.UnimplementedPeerServer }

// Start listens and joins the cluster. It sets the config's PageSize and Strategy.
// A node with an inherited place is silent until [Node.Rejoin].
func Start(ctx context.Context, config member.Config, pages *cache.Cache, strategy coop.Strategy) (*Node, error) {
	config.PageSize, config.Strategy = pages.Stats().PageSize, strategy.Name
	roster, err := member.Listen(config)
	if err != nil {
		return nil, err
	}
	exchange := transfer.Start(roster, pages, strategy, config.Log)
	n := &Node{Roster: roster, Exchange: exchange, Service: lease.NewService(roster, exchange, config.PageSize, config.Log)}
	if config.Inherited != nil {
		return n, nil
	}
	if err := roster.Join(ctx, n, exchange); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// Rejoin takes up the place that another process has had.
func (n *Node) Rejoin() error { return n.Roster.Rejoin(n, n.Exchange) }

// Close leaves the cluster. The node's devices should be closed first.
func (n *Node) Close() {
	n.Roster.Close()
	n.Wait()
}
