package transfer

import (
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
)

const (
	// victimDelay lets victims gather, so that they share messages.
	victimDelay = 3 * time.Millisecond
	// flushInterval is how long a quiet node keeps its notices.
	flushInterval = 100 * time.Millisecond
	// Reminders are sent together, since they take a walk of the whole cache.
	remindInterval     = time.Second
	guestSweepInterval = 10 * time.Second
)

// doChores reports the pages that have left the cache, and does the work that
// goes by the clock.
func (x *Exchange) doChores() {
	flush, remind, sweep := time.Tick(flushInterval), time.Tick(remindInterval), time.Tick(guestSweepInterval)
	for {
		select {
		case <-x.roster.Running().Done():
			return
		case <-flush:
			x.withStrategy(x.coop.Flush)
		case <-remind:
			x.withStrategy(func(now time.Duration) {
				if len(x.toRemind) > 0 {
					x.coop.Remind(now, x.toRemind)
					clear(x.toRemind)
				}
			})
		case <-sweep:
			x.closeGuests(func(o *Object) bool {
				resident, _ := o.cached.Usage()
				return resident == 0
			})
		case <-x.departed:
			time.Sleep(victimDelay)
			var discards []coop.Extent
			x.withStrategy(func(now time.Duration) {
				x.coop.Evicted(now, x.victims)
				discards, x.victims, x.discards = x.discards, nil, nil
			})
			for _, e := range discards {
				x.withStrategy(func(now time.Duration) { x.recheck(now, e) })
			}
		}
	}
}

// left is the tier's [cache.Tier.Left].
func (o *Object) left(first, end int64, evicted bool) {
	x := o.exchange
	x.mu.Lock()
	defer x.mu.Unlock()
	list := &x.discards
	if evicted && o.current() {
		list = &x.victims
	}
	for p := range o.Extent(first, end).Pages() {
		*list = coop.AppendPage(*list, p)
	}
	x.departed.Raise()
}

// MembersChanged implements [member.Watcher].
func (x *Exchange) MembersChanged(ids []coop.NodeID) {
	x.withStrategy(func(time.Duration) { x.coop.SetMembers(coop.NewMembers(ids)) })
}

// MemberReturned implements [member.Watcher]. The member has missed this node's
// notices, and this node may have unlisted its pages, so each reminds the other.
// A notice that names its own receiver as silent asks for a reminder.
func (x *Exchange) MemberReturned(id coop.NodeID) {
	x.oweReminder(id)
	x.sendInBackground(coop.Call{To: id, Request: coop.Request{Kind: coop.Notice, From: x.roster.ID(), Silent: id}}, nil)
}

func (x *Exchange) oweReminder(id coop.NodeID) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.toRemind[id] = true
}
