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

// trimTo has Surplus bring pt down to limit pages; 0 means no limit.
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

// canYield reports whether pt may lose a page to asker, which may be nil.
func (pt *part) canYield(asker *part) bool {
	return pt == asker || pt.resident > pt.cfg.Min
}

// review enters pt in the choice of victims, or withdraws it, after its size,
// target or queue changed.
func (p *Pool) review(pt *part) {
	eligible := pt.queued > 0 && pt.canYield(nil)
	if p.design.victims == lowestRank {
		p.rerank(pt, eligible)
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

// rerank keeps pt's key in the ranking at or below its lowest rank. Only under
// LANDLORD can that rank fall; lowestRanked catches up with rises.
func (p *Pool) rerank(pt *part, eligible bool) {
	switch {
	case eligible && !pt.entered:
		p.ranking.push(uint32(pt.id), pt.ranked.lowest())
	case !eligible && pt.entered:
		p.ranking.remove(uint32(pt.id))
	case eligible && p.design.order == byCredit:
		p.ranking.update(uint32(pt.id), pt.ranked.lowest())
	}
	pt.entered = eligible
}

// victimFor picks the page that makes room for asker, or for a shrink if asker
// is nil. stale is what reviewAhead returned.
func (p *Pool) victimFor(asker *part, stale Frame) Frame {
	if stale != noFrame {
		return stale
	}
	ownPages := asker != nil && asker.queued > 0
	switch {
	case p.design.victims == lowestRank:
		if len(p.ranking.entries) > 0 {
			return p.lowestRanked()
		}
	case p.design.victims != byLottery && ownPages && asker.resident-asker.waiting >= asker.quota:
		return asker.sweep()
	default:
		if id, ok := p.lottery.Draw(); ok {
			return p.parts[id].sweep()
		}
	}
	if ownPages && asker.resident >= asker.cfg.Min {
		return asker.sweep()
	}
	return p.lastResort(asker)
}

// lastResort finds a victim when no partition that should yield one can.
func (p *Pool) lastResort(asker *part) Frame {
	if pt := p.auto.cheapest; pt != nil && pt.queued > 0 && pt.canYield(asker) {
		return pt.sweep()
	}
	for range p.live {
		p.rotor = (p.rotor + 1) % len(p.live)
		if pt := p.live[p.rotor]; pt.queued > 0 && pt.canYield(asker) {
			return pt.sweep()
		}
	}
	return p.firstWaiting(func(pt *part) bool { return pt.canYield(asker) })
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

func (pt *part) sweep() Frame {
	for left := sweepsPerPage * pt.queued; ; left-- {
		if f, victim := pt.queue.sweep(left <= 0); victim {
			return f
		}
	}
}

// lowestRanked merges the partitions' queues into one order, so that lru, clock
// and landlord are exact and still honour Min and Max without a scan.
func (p *Pool) lowestRanked() Frame {
	if only := p.ranking.entries; len(only) == 1 && p.design.order != byCredit {
		return p.parts[only[0].id].sweep() // spares a cache miss on the victim's stamp
	}
	for left := sweepsPerPage * p.inUse; ; {
		top := &p.ranking.entries[0]
		id, q := top.id, p.parts[top.id].ranked
		lowest := q.lowest()
		if lowest != top.rank {
			if p.ranking.update(id, lowest); top.id != id {
				continue
			}
		}
		if f, victim := q.sweep(left <= 0); victim {
			p.landlord.floor = max(p.landlord.floor, lowest.credit)
			return f
		}
		left--
	}
}

func (p *Pool) owner(f Frame) *part { return p.parts[p.nodes[f].part] }
