package member

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/handover"
)

const (
	// firstContacts is how many members a new process calls at once. One that answers
	// tells it of all the others.
	firstContacts = 3
	// drainTime is how long an old process waits for its peers to leave its connections.
	drainTime = MaxCallTimeout + 2*time.Second
)

// Place is a node's identity and sockets, as another process takes them over. To
// its peers that process is the same run of the same node, on new connections.
// The fields are part of [handover.Version].
type Place struct {
	Run      uint64
	Address  string
	TCP, UDP handover.FD
	// Members and Missing are the addresses of the other nodes, alive and not.
	Members, Missing []string
}

// Inherited is a [Place] that has arrived.
type Inherited struct {
	Place
	Files *handover.Files
}

// Place describes the node, which goes on serving.
func (r *Roster) Place(files *handover.Files) Place {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return Place{
		Run: uint64(r.id), Address: r.Address(), TCP: files.AddConn(r.port.tcp), UDP: files.AddConn(r.port.udp),
		Members: slices.DeleteFunc(slices.Collect(maps.Keys(r.byAddress)), func(address string) bool { return address == r.Address() }),
		Missing: slices.Collect(maps.Keys(r.missing)),
	}
}

// adoptPort takes nothing from the sockets yet, since the old process still does.
func adoptPort(in *Inherited, key Key, others []Key) (*port, error) {
	p, err := newPort(key, others)
	if err != nil {
		return nil, err
	}
	stream, packets := os.NewFile(uintptr(in.Files.Take(in.TCP)), "peers"), os.NewFile(uintptr(in.Files.Take(in.UDP)), "gossip")
	defer stream.Close()
	defer packets.Close()
	listener, tcpErr := net.FileListener(stream)
	conn, udpErr := net.FilePacketConn(packets)
	p.address, err = netip.ParseAddrPort(in.Address)
	p.tcp, _ = listener.(*net.TCPListener)
	p.udp, _ = conn.(*net.UDPConn)
	return p, errors.Join(err, tcpErr, udpErr)
}

// Rejoin is [Roster.Join] for a roster with [Config.Inherited], once the old
// process has given way. It waits for no other node.
func (r *Roster) Rejoin(service wire.PeerServer, watcher Watcher) error {
	in := r.config.Inherited.Place
	rand.Shuffle(len(in.Members), func(i, j int) { in.Members[i], in.Members[j] = in.Members[j], in.Members[i] })
	// Each member counts as missing, so the watcher hears of its return and has it
	// list its pages again.
	r.mu.Lock()
	for _, address := range slices.Concat(in.Members, in.Missing) {
		r.search(address).next = time.Now().Add(refreshInterval)
	}
	for _, seed := range r.config.Join {
		r.search(seed).seed = true
	}
	r.mu.Unlock()
	r.started.Store(true)
	r.port.start()
	if err := r.serve(service, watcher); err != nil {
		return err
	}
	for _, address := range in.Members[:min(firstContacts, len(in.Members))] {
		go r.gossip.Join([]string{address}) //nolint:errcheck // The search tries again.
	}
	r.refresh()
	r.followMembers()
	return nil
}

// Abandon leaves the sockets to the process that has taken over, and tells no peer
// that the node has gone. Peers are asked to make new connections, and each call
// that they have sent on an old one is answered. drained ends after the last.
func (r *Roster) Abandon() (drained context.Context) {
	r.stop()
	_ = r.gossip.Shutdown() // It only logs.
	drained, done := context.WithTimeout(context.Background(), drainTime)
	go func() {
		defer done()
		r.server.GracefulStop()
	}()
	return drained
}
