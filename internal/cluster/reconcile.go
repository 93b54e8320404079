package cluster

import (
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// reconcile mends the directory once a member is back from a silence, in which
// it missed this node's notices, and this node may have unlisted its pages. A
// notice that names its own receiver as silent asks for them.
func (r *roster) reconcile(id coop.NodeID) {
	r.oweReminder(id)
	r.node.sendInBackground(coop.Call{To: id, Request: coop.Request{Kind: coop.Notice, From: r.node.id, Silent: id}}, nil)
}

func (r *roster) oweReminder(id coop.NodeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forgetful[id] = true
}

// remind serves all who are owed together, since it walks the whole cache.
func (r *roster) remind() {
	r.mu.Lock()
	keepers := r.forgetful
	r.forgetful = map[coop.NodeID]bool{}
	r.mu.Unlock()
	if len(keepers) > 0 {
		r.node.decide(func(now time.Duration) { r.node.coop.Remind(now, keepers) })
	}
}
