package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
)

const (
	seekInterval = 100 * time.Millisecond
	// The pause between tries grows to this for every eight members, so that a
	// node that comes back is not met by all at once.
	longestSeekPause = 2 * time.Second
	// forgetAfter is how long a member that has gone is looked for.
	forgetAfter = 24 * time.Hour
)

// absentee is an address at which to look for a node. Gossip alone would never
// mend a cluster that has been cut in two.
type absentee struct {
	seed      bool // given by the user, and never forgotten
	restarted bool // to be met although it counts as a member
	busy      bool
	refusal   string // the last that was logged
	since     time.Time
	next      time.Time
	pause     time.Duration
	found     []coop.NodeID // at the last try
}

// seek starts to look for a node. The caller holds the lock.
func (r *roster) seek(address string) *absentee {
	a := r.absent[address]
	if a == nil {
		a = new(absentee)
		r.absent[address] = a
	}
	a.since, a.next, a.pause = time.Now(), time.Now(), seekInterval
	return a
}

// joinSeeds fails only if a seed does not match and no other lets this node in.
func (r *roster) joinSeeds(ctx context.Context, seeds []string) error {
	errs := make([]error, len(seeds))
	var joins sync.WaitGroup
	for i, seed := range seeds {
		joins.Go(func() { _, errs[i] = r.join(ctx, seed, false) })
	}
	joins.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, err := range errs {
		if errors.As(err, new(mismatch)) && len(r.byID) == 1 {
			return fmt.Errorf("cannot join the cluster: %w", err)
		}
		r.seek(seeds[i]).seed = true
	}
	return ctx.Err()
}

// join meets every node that a HOST:PORT stands for, and lists them.
func (r *roster) join(ctx context.Context, address string, evenIfKnown bool) (found []coop.NodeID, err error) {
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
		if id, err := r.meet(ctx, net.JoinHostPort(ip.Unmap().String(), port), evenIfKnown); err != nil {
			errs = append(errs, err)
		} else {
			found = append(found, id)
		}
	}
	if err = errors.Join(errs...); len(found) > 0 && !errors.As(err, new(mismatch)) {
		err = nil
	}
	return found, err
}

// meet looks at a node first, since gossip would only ignore one that differs.
func (r *roster) meet(ctx context.Context, address string, evenIfKnown bool) (coop.NodeID, error) {
	description, err := r.node.port.describe(ctx, address)
	if errors.As(err, new(*tls.CertificateVerificationError)) {
		return 0, mismatch{fmt.Errorf("%s has another key: give every node a copy of one key file", address)}
	} else if err != nil {
		return 0, err
	}
	if err := r.node.checkProfile(address, description.GetProfile()); err != nil {
		return 0, err
	}
	id := coop.NodeID(description.GetProfile().GetRun())
	if id != r.node.id && (evenIfKnown || r.link(id) == nil) {
		_, err = r.gossip.Join([]string{address})
	}
	return id, err
}

func (r *roster) seekAbsent() {
	for sleep(r.node.running, seekInterval) {
		r.mu.Lock()
		for address, a := range r.absent {
			present := !a.restarted && r.byAddress[address] != nil
			for _, id := range a.found {
				present = present || !a.restarted && id != r.node.id && r.byID[id] != nil
			}
			switch {
			case a.busy:
			case !a.seed && (present || time.Since(a.since) > forgetAfter):
				delete(r.absent, address)
			case !present && time.Now().After(a.next):
				a.busy = true
				go r.try(address, a, a.restarted)
			}
		}
		r.mu.Unlock()
	}
}

func (r *roster) try(address string, a *absentee, restarted bool) {
	found, err := r.join(r.node.running, address, restarted)
	r.mu.Lock()
	defer r.mu.Unlock()
	a.busy, a.restarted, a.found = false, false, found
	a.pause = min(2*a.pause, longestSeekPause*time.Duration(1+len(r.byID)/8))
	a.next = time.Now().Add(a.pause)
	// Nodes that start together miss each other at first.
	persistent := a.seed && a.pause >= longestSeekPause
	if err != nil && (persistent || errors.As(err, new(mismatch))) && err.Error() != a.refusal {
		a.refusal = err.Error()
		r.node.log.Warn("cannot join a peer, and will keep trying", "peer", address, "error", err)
	}
}
