package cache

import "slices"

// claim is the sole right to do I/O on a span of an object's pages and to
// change them. Hits ignore claims. Claims are granted in the order in which
// they were asked for, and nobody waits for a claim while holding another.
//
// Everything in this file runs under Cache.mu.
type claim struct {
	span
	// stale is set when the store may have changed since the claim's I/O
	// began, so that what it read or wrote must not be kept.
	stale bool
	// readErr is why a fill failed.
	readErr error
	// fill is set if the claim is a fill's.
	fill *Fill
	// released is made by the first to wait.
	released chan struct{}
}

// claim waits for earlier claims on the span, without the lock meanwhile.
func (o *Object) claim(pages span) (*claim, error) {
	mine := &claim{span: pages}
	o.claims = append(o.claims, mine)
	for earlier := o.firstClaimOn(pages); earlier != mine; earlier = o.firstClaimOn(pages) {
		o.await(earlier)
	}
	if o.closed() {
		o.release(mine)
		return nil, ErrClosed
	}
	mine.stale = false
	return mine, nil
}

func (o *Object) firstClaimOn(pages span) *claim {
	for _, other := range o.claims {
		if other.overlaps(pages) {
			return other
		}
	}
	return nil
}

// await lets go of the lock until a claim has been released.
func (o *Object) await(other *claim) {
	if other.released == nil {
		other.released = make(chan struct{})
	}
	released := other.released
	o.cache.mu.Unlock()
	<-released
	o.cache.mu.Lock()
}

func (o *Object) release(mine *claim) {
	i := slices.Index(o.claims, mine)
	o.claims = slices.Delete(o.claims, i, i+1)
	if mine.released != nil {
		close(mine.released)
	}
}

// withClaim runs work with a claim on a span that is not empty. Unlike the rest
// of this file, it and work run without the lock.
func (o *Object) withClaim(pages span, work func(*claim) error) error {
	c := o.cache
	c.mu.Lock()
	mine, err := o.claim(pages)
	c.mu.Unlock()
	if err != nil {
		return err
	}
	defer func() {
		c.mu.Lock()
		o.release(mine)
		c.mu.Unlock()
	}()
	return work(mine)
}
