package policy

// sweepsPerPage bounds a search for a victim, which concurrent hits could
// otherwise prolong for ever.
const sweepsPerPage = 8

// Surplus frees and returns the next frame that must go now: after a shrink, a
// lowered Max or an epoch of eager-lru. Callers loop on it after Resize,
// SetPartition and Release, and when Observe or Tick returns true.
func (p *Pool) Surplus() (f Frame, ok bool) {
	f = p.nextTrimmed()
	if f == noFrame && p.inUse > p.frames {
		f = p.victimFor(nil, p.reviewAhead(nil))
	}
	if f == noFrame {
		return 0, false
	}
	p.evict(f)
	p.putFree(f)
	return f, true
}

// trimTo tells Surplus to shrink pt to limit pages. A limit of 0 means none.
func (p *Pool) trimTo(pt *part, limit int) {
	if limit == 0 || pt.resident <= limit {
		return
	}
	if pt.trim == 0 {
		p.trims = append(p.trims, pt)
	}
	pt.trim = limit
}

func (p *Pool) nextTrimmed() Frame {
	for len(p.trims) > 0 {
		pt := p.trims[len(p.trims)-1]
		if pt.trim > 0 && pt.resident > pt.trim {
			if f := p.victimWithin(pt, noFrame); f != noFrame {
				return f
			}
		}
		pt.trim = 0
		p.trims = p.trims[:len(p.trims)-1]
	}
	return noFrame
}

// canYield reports whether pt may lose a page to requester, which may be nil.
func (pt *part) canYield(requester *part) bool {
	return pt == requester || pt.resident > pt.cfg.Min
}

// updateCandidate enters pt in the choice of victims, or withdraws it, after its size,
// target or queue changed.
func (p *Pool) updateCandidate(pt *part) {
	eligible := pt.queued > 0 && pt.canYield(nil)
	if p.ranking != nil {
		p.ranking.update(pt, eligible)
		return
	}
	// Pages that wait for their first use do not count: a stream needs them
	// however small its target is.
	eligible = eligible && (p.literal || pt.resident-pt.waiting > pt.quota)
	switch {
	case eligible && !pt.entered:
		p.lottery.Enter(pt.id, pt.quota)
	case !eligible && pt.entered:
		p.lottery.Withdraw(pt.id)
	}
	pt.entered = eligible
}

// victimFor picks the page that makes room for requester, or for a shrink if requester
// is nil. stale is what reviewAhead returned.
func (p *Pool) victimFor(requester *part, stale Frame) Frame {
	if stale != noFrame {
		return stale
	}
	ownPages := requester != nil && requester.queued > 0
	switch {
	case p.ranking != nil:
		if len(p.ranking.heap.entries) > 0 {
			return p.ranking.victim(p)
		}
	case p.design.victims != byLottery && ownPages && requester.resident-requester.waiting >= requester.quota:
		return requester.sweep()
	default:
		if id, ok := p.lottery.Draw(); ok {
			return p.parts[id].sweep()
		}
	}
	if ownPages && requester.resident >= requester.cfg.Min {
		return requester.sweep()
	}
	return p.fallbackVictim(requester)
}

// fallbackVictim finds a victim when no partition that should yield one can.
func (p *Pool) fallbackVictim(requester *part) Frame {
	if a := p.auto; a != nil && a.cheapest != nil && a.cheapest.queued > 0 && a.cheapest.canYield(requester) {
		return a.cheapest.sweep()
	}
	for range p.live {
		p.fallbackAt = (p.fallbackAt + 1) % len(p.live)
		if pt := p.live[p.fallbackAt]; pt.queued > 0 && pt.canYield(requester) {
			return pt.sweep()
		}
	}
	return p.firstWaiting(func(pt *part) bool { return pt.canYield(requester) })
}

// victimWithin picks one of pt's own pages.
func (p *Pool) victimWithin(pt *part, stale Frame) Frame {
	switch {
	case stale != noFrame && p.owner(stale) == pt:
		return stale
	case pt.queued > 0:
		return pt.sweep()
	case pt.waiting > 0:
		return p.firstWaiting(func(owner *part) bool { return owner == pt })
	}
	return noFrame
}

// sweep runs pt's queue until it yields a victim.
func (pt *part) sweep() Frame {
	for left := sweepsPerPage * pt.queued; ; left-- {
		if f, victim := pt.queue.sweep(left <= 0); victim {
			return f
		}
	}
}

func (p *Pool) owner(f Frame) *part { return p.parts[p.nodes[f].part] }
