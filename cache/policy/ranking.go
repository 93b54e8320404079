package policy

// A ranking merges the partitions' queues into one order, so that lru, clock
// and landlord are exact and still honour Min and Max without a scan.
type ranking struct {
	heap          rankHeap // partition ids, each under a lower bound on its lowest rank
	byCredit      bool     // the policy is LANDLORD
	evictedCredit float64  // the highest credit of any victim so far
}

// update enters pt in the heap or withdraws it, and keeps its key a lower bound.
// A partition's lowest rank can fall only under LANDLORD. When it rises, victim
// corrects the key later.
func (r *ranking) update(pt *part, eligible bool) {
	switch {
	case eligible && !pt.entered:
		*r.heap.index = append(*r.heap.index, make([]uint32, max(0, pt.id+1-len(*r.heap.index)))...)
		r.heap.push(uint32(pt.id), pt.ranked.lowest())
	case !eligible && pt.entered:
		r.heap.remove(uint32(pt.id))
	case eligible && r.byCredit:
		r.heap.update(uint32(pt.id), pt.ranked.lowest())
	}
	pt.entered = eligible
}

// victim returns the page with the lowest rank. The heap must not be empty.
func (r *ranking) victim(p *Pool) Frame {
	if only := r.heap.entries; len(only) == 1 && !r.byCredit {
		return p.parts[only[0].id].sweep() // saves the CPU cache miss of reading the victim's stamp
	}
	for left := sweepsPerPage * p.inUse; ; {
		top := &r.heap.entries[0]
		id, q := top.id, p.parts[top.id].ranked
		lowest := q.lowest()
		if lowest != top.rank {
			if r.heap.update(id, lowest); top.id != id {
				continue
			}
		}
		if f, victim := q.sweep(left <= 0); victim {
			r.evictedCredit = max(r.evictedCredit, lowest.credit)
			return f
		}
		left--
	}
}
