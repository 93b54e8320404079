package cluster

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"google.golang.org/protobuf/proto"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// In a cluster of up to this many, connections are made before they are
	// needed, so that no read is timed with a handshake in it.
	eagerMembers = 64
	// reviewInterval is how often what failed in a review is tried again.
	reviewInterval = time.Second
	leaveTimeout   = 500 * time.Millisecond
)

// Member is a node that is alive.
type Member struct {
	Address  string
	Self     bool
	Strategy string
	// Resting is set while this node leaves it alone, after a call failed.
	Resting bool
}

// member is one run of a node.
type member struct {
	profile *wire.Profile
	link    *link // nil for this node
}

func (m *member) id() coop.NodeID { return coop.NodeID(m.profile.GetRun()) }

// roster knows the members. To memberlist a node's name is its address, so a
// node that restarts replaces itself at once.
type roster struct {
	node      *Node
	gossip    *memberlist.Memberlist
	changed   signal
	accompany atomic.Bool // there is another member
	started   atomic.Bool // a start that fails logs nothing

	publishing sync.Mutex
	reviewing  sync.Mutex
	told       []coop.NodeID // the members as the strategy knows them

	mu         sync.RWMutex
	byAddress  map[string]*member
	byID       map[coop.NodeID]*member
	own        *wire.Description         // replaced, never changed
	catalogues map[uint64][]*wire.Source // by digest; nil while being fetched
	absent     map[string]*absentee
	forgetful  map[coop.NodeID]bool // to be told again what this node holds
}

func newRoster(n *Node, key Key) (*roster, error) {
	r := &roster{
		node:       n,
		changed:    newSignal(),
		byAddress:  map[string]*member{},
		byID:       map[coop.NodeID]*member{},
		catalogues: map[uint64][]*wire.Source{},
		absent:     map[string]*absentee{},
		forgetful:  map[coop.NodeID]bool{},
	}
	r.own = r.describeWith(nil)
	config := memberlist.DefaultLANConfig()
	config.Name, config.Transport, config.SecretKey = n.Address(), n.port, key.gossipKey()
	config.GossipInterval = 100 * time.Millisecond
	config.TCPTimeout = longestPatience
	config.Logger = slog.NewLogLogger(n.log.Handler(), slog.LevelDebug)
	d := delegate{r}
	config.Delegate, config.Events, config.Alive, config.Ping = d, d, d, d
	var err error
	r.gossip, err = memberlist.Create(config)
	return r, err
}

func (r *roster) start(ctx context.Context, seeds []string) error {
	if err := r.joinSeeds(ctx, seeds); err != nil {
		return err
	}
	r.review().Wait()
	r.started.Store(true)
	r.node.workers.Go(r.seekAbsent)
	r.node.workers.Go(func() {
		for {
			select {
			case <-r.changed:
			case <-time.After(reviewInterval):
			case <-r.node.running.Done():
				return
			}
			r.review()
			r.remind()
		}
	})
	return nil
}

// review tells the strategy of the members, and starts to fetch the catalogues
// that are new.
func (r *roster) review() *sync.WaitGroup {
	r.reviewing.Lock()
	defer r.reviewing.Unlock()
	var ids []coop.NodeID
	r.mu.RLock()
	for id, m := range r.byID {
		ids = append(ids, id)
		if m.link != nil && len(r.byID) <= eagerMembers {
			if conn := m.link.connection(); conn != nil {
				conn.Connect()
			}
		}
	}
	r.mu.RUnlock()
	if slices.Sort(ids); !slices.Equal(ids, r.told) {
		r.told = ids
		r.accompany.Store(len(ids) > 1)
		r.node.decide(func(time.Duration) { r.node.coop.SetMembers(coop.NewMembers(ids)) })
	}
	return r.fetchCatalogues()
}

func (r *roster) link(id coop.NodeID) *link {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if m := r.byID[id]; m != nil {
		return m.link
	}
	return nil
}

// Members lists the nodes that are alive, this one included.
func (n *Node) Members() []Member {
	r := n.roster
	r.mu.RLock()
	defer r.mu.RUnlock()
	var members []Member
	for address, m := range r.byAddress {
		members = append(members, Member{address, m.link == nil, m.profile.GetStrategy(), m.link != nil && m.link.isResting()})
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Address, b.Address) })
	return members
}

func (r *roster) leave() {
	_ = r.gossip.Leave(leaveTimeout) // those not told find out
	_ = r.gossip.Shutdown()          // only logs
}

func (r *roster) closeLinks() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.byID {
		if m.link != nil {
			m.link.close()
		}
	}
}

// mismatch says why a node cannot be of one cluster with this one.
type mismatch struct{ error }

func (n *Node) checkProfile(address string, p *wire.Profile) error {
	switch {
	case p.GetOldestProtocol() > newestProtocol || p.GetNewestProtocol() < oldestProtocol:
		return mismatch{fmt.Errorf("%s speaks versions %d to %d of the peer protocol, and this node %d to %d: upgrade the older one",
			address, p.GetOldestProtocol(), p.GetNewestProtocol(), oldestProtocol, newestProtocol)}
	case int(p.GetPageSize()) != n.pageSize:
		return mismatch{fmt.Errorf("%s has pages of %s, and this node of %s: give every node the same --page",
			address, size.Format(int64(p.GetPageSize())), size.Format(int64(n.pageSize)))}
	}
	return nil
}

// delegate hears from memberlist, which holds its own lock meanwhile.
type delegate struct{ *roster }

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
	return d.node.checkProfile(node.Name, profileIn(node.Meta))
}

func (d delegate) NotifyJoin(node *memberlist.Node) { d.NotifyUpdate(node) }

func (d delegate) NotifyUpdate(node *memberlist.Node) {
	n, m := d.node, &member{profile: profileIn(node.Meta)}
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.changed.raise()
	if old := d.byAddress[node.Name]; old != nil && old.id() == m.id() {
		old.profile = m.profile
		return
	}
	d.remove(node.Name)
	d.byAddress[node.Name], d.byID[m.id()] = m, m
	if m.id() == n.id {
		return
	}
	m.link = n.newLink(m.id(), node.Name)
	if !d.started.Load() {
		return
	}
	n.log.Info("a peer joined", "peer", node.Name)
	if d.absent[node.Name] != nil {
		go d.reconcile(m.id())
	}
	if theirs := m.profile.GetStrategy(); theirs != n.strategy.Name {
		n.log.Warn("a peer has another strategy, so fewer pages will be shared: give every node the same --coop", "peer", node.Name, "coop", theirs)
	}
}

func (d delegate) NotifyLeave(node *memberlist.Node) {
	if node.Name == d.node.Address() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.node.log.Info("a peer is gone", "peer", node.Name)
	d.remove(node.Name)
	d.seek(node.Name)
	d.changed.raise()
}

func (r *roster) remove(address string) {
	if m := r.byAddress[address]; m != nil {
		delete(r.byAddress, address)
		delete(r.byID, m.id())
		if m.link != nil {
			go m.link.close()
		}
	}
}

func (d delegate) AckPayload() []byte { return d.NodeMeta(0) }

// NotifyPingComplete notices a node that restarted before it was missed. It may
// have been told of no member to join.
func (d delegate) NotifyPingComplete(node *memberlist.Node, _ time.Duration, meta []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byID[coop.NodeID(profileIn(meta).GetRun())] == nil {
		d.seek(node.Name).restarted = true
	}
}

func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
