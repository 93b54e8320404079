package policy

// aheadReviews is how many waiting pages each admission looks at. It is above
// one so that reviewing outruns a stream.
const aheadReviews = 3

// reviewAhead looks at the next few pages that were read ahead. Those that have
// been used join their partition's queue as if that use had admitted them. It returns
// one that has gone unused while half a cache of other pages came in, and that
// requester may take, or noFrame.
func (p *Pool) reviewAhead(requester *part) Frame {
	for range min(aheadReviews, p.ahead.len) {
		f := p.ahead.head
		if p.used.take(f) {
			p.enqueue(p.unlist(f), f)
			continue
		}
		p.ahead.remove(p.nodes, f)
		p.ahead.pushBack(p.nodes, f)
		if p.admissions-p.nodes[f].born >= uint32(p.frames/2) && p.owner(f).canYield(requester) {
			return f
		}
	}
	return noFrame
}

// firstWaiting returns the oldest of the first few waiting pages whose
// partition is acceptable, or noFrame.
func (p *Pool) firstWaiting(acceptable func(*part) bool) Frame {
	const sample = 16
	oldest, seen := noFrame, 0
	for f, left := p.ahead.head, p.ahead.len; left > 0 && seen < sample; f, left = p.nodes[f].next, left-1 {
		if !acceptable(p.owner(f)) {
			continue
		}
		seen++
		if oldest == noFrame || int32(p.nodes[f].born-p.nodes[oldest].born) < 0 {
			oldest = f
		}
	}
	return oldest
}
