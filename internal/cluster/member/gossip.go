package member

import (
	"time"

	"github.com/hashicorp/memberlist"
	"google.golang.org/protobuf/proto"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// delegate hears from memberlist, which holds its own lock meanwhile.
type delegate struct{ *Roster }

func profileIn(meta []byte) *wire.Profile {
	profile := new(wire.Profile)
	if proto.Unmarshal(meta, profile) != nil {
		return nil
	}
	return profile
}

func (d delegate) NodeMeta(int) []byte {
	meta, _ := proto.Marshal(d.description().GetProfile()) // its strings are constants
	return meta
}

func (d delegate) NotifyAlive(node *memberlist.Node) error {
	return d.checkProfile(node.Name, profileIn(node.Meta))
}

func (d delegate) NotifyJoin(node *memberlist.Node) { d.NotifyUpdate(node) }

func (d delegate) NotifyUpdate(node *memberlist.Node) {
	m := &member{profile: profileIn(node.Meta)}
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.changed.Raise()
	if old := d.byAddress[node.Name]; old != nil && old.id() == m.id() {
		old.profile = m.profile
		return
	}
	d.remove(node.Name)
	d.byAddress[node.Name], d.byID[m.id()] = m, m
	if m.id() == d.id {
		return
	}
	m.link = d.newLink(m.id(), node.Name)
	if !d.started.Load() {
		return
	}
	d.log.Info("a peer joined", "peer", node.Name)
	if d.missing[node.Name] != nil {
		go d.watcher.MemberReturned(m.id())
	}
	if theirs := m.profile.GetStrategy(); theirs != d.config.Strategy {
		d.log.Warn("a peer has another strategy, so fewer pages will be shared: give every node the same --coop", "peer", node.Name, "coop", theirs)
	}
}

func (d delegate) NotifyLeave(node *memberlist.Node) {
	if node.Name == d.Address() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log.Info("a peer is gone", "peer", node.Name)
	d.remove(node.Name)
	d.search(node.Name)
	d.changed.Raise()
}

func (r *Roster) remove(address string) {
	if m := r.byAddress[address]; m != nil {
		delete(r.byAddress, address)
		delete(r.byID, m.id())
		if m.link != nil {
			go m.link.close()
		}
	}
}

func (d delegate) AckPayload() []byte { return d.NodeMeta(0) }

// NotifyPingComplete notices a node that restarted before gossip found it gone.
// This node must join it, because its own --join may name no member.
func (d delegate) NotifyPingComplete(node *memberlist.Node, _ time.Duration, meta []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byID[coop.NodeID(profileIn(meta).GetRun())] == nil {
		d.search(node.Name).restarted = true
	}
}

func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
