// Package member knows the nodes of a cluster and how to reach them: the shared
// key, the port, gossip, each node's catalogue of devices, and the connections.
package member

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
	"google.golang.org/grpc"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The versions of the protocol that this release speaks.
const oldestProtocol, newestProtocol = 1, 1

const (
	// In a cluster of up to this many, connections are made before they are
	// needed, so that no read is timed with a handshake in it.
	eagerMembers = 64
	// refreshInterval is how often a failed fetch of a catalogue is tried again.
	refreshInterval = time.Second
	// LeaveTimeout is how long a node that leaves tries to say so.
	LeaveTimeout = 500 * time.Millisecond
)

// Member is a node that is alive.
type Member struct {
	Address  string
	Self     bool
	Strategy string
	// Unresponsive is set from a failed call until the member answers again.
	Unresponsive bool
}

// member is one run of a node.
type member struct {
	profile *wire.Profile
	link    *link // nil for this node
}

func (m *member) id() coop.NodeID { return coop.NodeID(m.profile.GetRun()) }

// Config describes this node.
type Config struct {
	// Listen is HOST:PORT, for both TCP and UDP.
	Listen string
	// Join lists members to meet the cluster through. It may include this node.
	Join []string
	Key  Key
	// OtherKeys are accepted from peers too, while the cluster changes its key.
	OtherKeys []Key
	PageSize  int
	Strategy  string
	Log       *slog.Logger
	// Inherited, if set, stands in for Listen.
	Inherited *Inherited
}

// Watcher hears of changes among the members.
type Watcher interface {
	// MembersChanged lists the members that are alive, this node included.
	MembersChanged(ids []coop.NodeID)
	// MemberReturned reports that a member that could not be reached is back.
	MemberReturned(id coop.NodeID)
}

// Roster is this node's view of the members. To memberlist a node's name is its
// address, so a node that restarts replaces itself at once.
type Roster struct {
	id       coop.NodeID
	config   Config
	log      *slog.Logger
	port     *port
	server   *grpc.Server
	gossip   *memberlist.Memberlist
	keyring  *memberlist.Keyring
	watcher  Watcher
	changed  wait.Signal
	hasPeers atomic.Bool
	started  atomic.Bool // a start that fails logs nothing

	running context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	publishing sync.Mutex
	refreshing sync.Mutex
	told       []coop.NodeID // the members as the watcher knows them

	mu         sync.RWMutex
	byAddress  map[string]*member
	byID       map[coop.NodeID]*member
	own        *wire.Description         // replaced, never changed
	catalogues map[uint64][]*wire.Source // by digest; nil while being fetched
	missing    map[string]*missingNode
}

// Listen opens this node's port. Follow it with [Roster.Join].
func Listen(config Config) (r *Roster, err error) {
	r = &Roster{
		id: coop.NodeID(wire.NewID()), config: config, log: config.Log, server: newServer(),
		changed:    wait.NewSignal(),
		byAddress:  map[string]*member{},
		byID:       map[coop.NodeID]*member{},
		catalogues: map[uint64][]*wire.Source{},
		missing:    map[string]*missingNode{},
	}
	if in := config.Inherited; in != nil {
		r.id = coop.NodeID(in.Run)
		r.port, err = adoptPort(in, config.Key, config.OtherKeys)
	} else {
		r.port, err = openPort(config.Listen, config.Join, config.Key, config.OtherKeys...)
	}
	if err != nil {
		return nil, err
	}
	r.own = r.describeWith(nil)
	r.running, r.stop = context.WithCancel(context.Background())
	return r, nil
}

// Join serves other nodes' calls and joins the cluster. Members that cannot be
// reached are tried again later; one that does not match this node is an error.
// The roster must be closed even then.
func (r *Roster) Join(ctx context.Context, service wire.PeerServer, watcher Watcher) error {
	if err := r.serve(service, watcher); err != nil {
		return err
	}
	if err := r.joinSeeds(ctx, r.config.Join); err != nil {
		return err
	}
	r.refresh().Wait()
	r.started.Store(true)
	r.followMembers()
	return nil
}

// serve starts to answer gossip and calls.
func (r *Roster) serve(service wire.PeerServer, watcher Watcher) (err error) {
	r.publishing.Lock()
	defer r.publishing.Unlock()
	r.watcher = watcher
	config := memberlist.DefaultLANConfig()
	r.keyring = new(memberlist.Keyring)
	if err := setGossipKeys(r.keyring, r.config.Key, r.config.OtherKeys); err != nil {
		return err
	}
	config.Name, config.Transport, config.Keyring = r.Address(), r.port, r.keyring
	config.GossipInterval = 100 * time.Millisecond
	config.TCPTimeout = MaxCallTimeout
	config.Logger = slog.NewLogLogger(r.log.Handler(), slog.LevelDebug)
	d := delegate{r}
	config.Delegate, config.Events, config.Alive, config.Ping = d, d, d, d
	if r.gossip, err = memberlist.Create(config); err != nil {
		return err
	}
	wire.RegisterPeerServer(r.server, service)
	r.workers.Go(func() { _ = r.server.Serve(callListener{r.port}) }) // fails only by being closed
	return nil
}

func (r *Roster) followMembers() {
	r.workers.Go(r.searchForMissing)
	r.workers.Go(func() {
		for {
			select {
			case <-r.changed:
			case <-time.After(refreshInterval):
			case <-r.running.Done():
				return
			}
			r.refresh()
		}
	})
}

// ID names this run of this node.
func (r *Roster) ID() coop.NodeID { return r.id }

// Address returns the HOST:PORT by which other nodes know this one.
func (r *Roster) Address() string { return r.port.address.String() }

// Running returns a context that ends when the roster is closed.
func (r *Roster) Running() context.Context { return r.running }

// HasPeers reports whether there is another member.
func (r *Roster) HasPeers() bool { return r.hasPeers.Load() }

// refresh tells the watcher of the members, and starts to fetch the catalogues
// that are new.
func (r *Roster) refresh() *sync.WaitGroup {
	r.refreshing.Lock()
	defer r.refreshing.Unlock()
	var ids []coop.NodeID
	r.mu.RLock()
	for id, m := range r.byID {
		ids = append(ids, id)
		if len(r.byID) <= eagerMembers {
			if conn := m.link.connection(); conn != nil {
				conn.Connect()
			}
		}
	}
	r.mu.RUnlock()
	if slices.Sort(ids); !slices.Equal(ids, r.told) {
		r.told = ids
		r.hasPeers.Store(len(ids) > 1)
		r.watcher.MembersChanged(ids)
	}
	return r.fetchCatalogues()
}

func (r *Roster) link(id coop.NodeID) *link {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if m := r.byID[id]; m != nil {
		return m.link
	}
	return nil
}

// Members lists the nodes that are alive, this one included.
func (r *Roster) Members() []Member {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var members []Member
	for address, m := range r.byAddress {
		members = append(members, Member{address, m.link == nil, m.profile.GetStrategy(), m.link != nil && m.link.isBackingOff()})
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Address, b.Address) })
	return members
}

// Close leaves the cluster.
func (r *Roster) Close() {
	r.stop()
	if r.gossip == nil {
		_ = r.port.Shutdown() // nothing was sent
		return
	}
	_ = r.gossip.Leave(LeaveTimeout) // the members that are not told find out later
	_ = r.gossip.Shutdown()          // only logs
	// The wait lets the last messages to lessees get out.
	force := time.AfterFunc(LeaveTimeout, r.server.Stop)
	r.server.GracefulStop()
	force.Stop()
	r.workers.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.byID {
		if m.link != nil {
			m.link.close()
		}
	}
}

// Mismatch is an error that trying again will not mend: another node's settings
// or device differ from what this node needs.
type Mismatch struct{ Reason error }

func (m Mismatch) Error() string { return m.Reason.Error() }

func (r *Roster) checkProfile(address string, p *wire.Profile) error {
	switch {
	case p.GetOldestProtocol() > newestProtocol || p.GetNewestProtocol() < oldestProtocol:
		return Mismatch{fmt.Errorf("%s speaks versions %d to %d of the peer protocol, and this node %d to %d: upgrade the older one",
			address, p.GetOldestProtocol(), p.GetNewestProtocol(), oldestProtocol, newestProtocol)}
	case int(p.GetPageSize()) != r.config.PageSize:
		return Mismatch{fmt.Errorf("%s has pages of %s, and this node of %s: give every node the same --page",
			address, size.Format(int64(p.GetPageSize())), size.Format(int64(r.config.PageSize)))}
	}
	return nil
}
