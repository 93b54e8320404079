package member

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wait"
)

const (
	searchInterval = 100 * time.Millisecond
	// The pause between tries grows to this for every eight members, so that a
	// node that comes back is not called by all at once.
	longestSearchPause = 2 * time.Second
	// forgetAfter is how long a member that has gone is looked for.
	forgetAfter = 24 * time.Hour
)

// missingNode is an address at which to look for a node. Gossip alone would never
// mend a cluster that has been cut in two.
type missingNode struct {
	seed      bool // given by the user, and never forgotten
	restarted bool // it must be joined again, though gossip lists it
	busy      bool
	refusal   string // the last error that was logged
	since     time.Time
	next      time.Time
	pause     time.Duration
	found     []coop.NodeID // at the last try
}

// search starts to look for a node. The caller holds the lock.
func (r *Roster) search(address string) *missingNode {
	a := r.missing[address]
	if a == nil {
		a = new(missingNode)
		r.missing[address] = a
	}
	a.since, a.next, a.pause = time.Now(), time.Now(), searchInterval
	return a
}

// joinSeeds fails only if a seed does not match and no other lets this node in.
func (r *Roster) joinSeeds(ctx context.Context, seeds []string) error {
	errs := make([]error, len(seeds))
	var joins sync.WaitGroup
	for i, seed := range seeds {
		joins.Go(func() { _, errs[i] = r.join(ctx, seed, false) })
	}
	joins.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, err := range errs {
		if errors.As(err, new(Mismatch)) && len(r.byID) == 1 {
			return fmt.Errorf("cannot join the cluster: %w", err)
		}
		r.search(seeds[i]).seed = true
	}
	return ctx.Err()
}

// join joins every node that a HOST:PORT stands for, and lists them.
func (r *Roster) join(ctx context.Context, address string, evenIfKnown bool) (found []coop.NodeID, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	var errs []error
	for _, ip := range ips {
		if id, err := r.joinNode(ctx, net.JoinHostPort(ip.Unmap().String(), port), evenIfKnown); err != nil {
			errs = append(errs, err)
		} else {
			found = append(found, id)
		}
	}
	if err = errors.Join(errs...); len(found) > 0 && !errors.As(err, new(Mismatch)) {
		err = nil
	}
	return found, err
}

// joinNode checks the node's profile first. Gossip would ignore a node that does
// not match, and the user would never learn why.
func (r *Roster) joinNode(ctx context.Context, address string, evenIfKnown bool) (coop.NodeID, error) {
	description, err := r.port.describe(ctx, address)
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		return 0, Mismatch{fmt.Errorf("%s has another key: give every node a copy of one key file", address)}
	} else if err != nil {
		return 0, err
	}
	if err := r.checkProfile(address, description.GetProfile()); err != nil {
		return 0, err
	}
	id := coop.NodeID(description.GetProfile().GetRun())
	if id != r.id && (evenIfKnown || r.link(id) == nil) {
		_, err = r.gossip.Join([]string{address})
	}
	return id, err
}

func (r *Roster) searchForMissing() {
	for wait.Sleep(r.running, searchInterval) {
		r.mu.Lock()
		for address, a := range r.missing {
			present := !a.restarted && r.byAddress[address] != nil
			for _, id := range a.found {
				present = present || !a.restarted && id != r.id && r.byID[id] != nil
			}
			switch {
			case a.busy:
			case !a.seed && (present || time.Since(a.since) > forgetAfter):
				delete(r.missing, address)
			case !present && time.Now().After(a.next):
				a.busy = true
				go r.retry(address, a, a.restarted)
			}
		}
		r.mu.Unlock()
	}
}

func (r *Roster) retry(address string, a *missingNode, restarted bool) {
	found, err := r.join(r.running, address, restarted)
	r.mu.Lock()
	defer r.mu.Unlock()
	a.busy, a.restarted, a.found = false, false, found
	a.pause = min(2*a.pause, longestSearchPause*time.Duration(1+len(r.byID)/8))
	a.next = time.Now().Add(a.pause)
	// Nodes that start together miss each other at first.
	persistent := a.seed && a.pause >= longestSearchPause
	if err != nil && (persistent || errors.As(err, new(Mismatch))) && err.Error() != a.refusal {
		a.refusal = err.Error()
		r.log.Warn("cannot join a peer, and will keep trying", "peer", address, "error", err)
	}
}
