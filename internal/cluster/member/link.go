package member

import (
	"context"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/mem"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxMessage has room for a stripe of the largest pages.
	maxMessage = 80 * size.MiB
	// Fixed windows spare each call the pings that would size them.
	streamWindow     = 4 * size.MiB
	connectionWindow = 16 * size.MiB

	// MaxCallTimeout is the longest that a peer may stay silent during a call.
	MaxCallTimeout = 4 * time.Second

	// After a failure a peer is not called for a while. That time doubles with each
	// failure, unless the peer has worked for resetBackOffAfter in between.
	firstBackOff      = 100 * time.Millisecond
	longestBackOff    = 15 * time.Second
	resetBackOffAfter = 10 * time.Second
)

// gRPC's default pool has no size between 32 KiB and 1 MiB, so it would clear a
// whole MiB for most replies.
func init() {
	pool, _ := mem.NewBinaryTieredBufferPool(8, 12, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24) // these are valid
	experimental.SetDefaultBufferPool(pool)
}

func newServer() *grpc.Server {
	return grpc.NewServer(
		grpc.MaxRecvMsgSize(maxMessage),
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(connectionWindow),
		grpc.NumStreamWorkers(16),
		grpc.ReadBufferSize(0), // TLS has a buffer already
		grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: time.Minute}),
	)
}

// Connection carries calls to one address. It is dialled when it is first used.
type Connection struct {
	wire.PeerClient
	*grpc.ClientConn

	mu      sync.Mutex
	dialErr error // kept here, since gRPC keeps only its text
}

// Connect returns a connection of the caller's own, which the caller closes.
func (r *Roster) Connect(address string) *Connection { return r.port.connect(address) }

func (p *port) connect(address string) *Connection {
	c := new(Connection)
	dial := func(ctx context.Context, _ string) (net.Conn, error) {
		conn, err := p.dial(ctx, address, callsProtocol)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.dialErr = err
		return conn, err
	}
	var err error
	c.ClientConn, err = grpc.NewClient("passthrough:///"+certificateName,
		grpc.WithContextDialer(dial),
		grpc.WithTransportCredentials(insecure.NewCredentials()), // the dialer has done mutual TLS
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)),
		grpc.WithStaticStreamWindowSize(streamWindow),
		grpc.WithStaticConnWindowSize(connectionWindow),
		grpc.WithReadBufferSize(0),
		grpc.WithIdleTimeout(0),
	)
	if err != nil {
		panic(err) // the target and the options are constants
	}
	c.PeerClient = wire.NewPeerClient(c.ClientConn)
	return c
}

// Cause returns why a call failed, which may be that no connection was made.
func (c *Connection) Cause(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dialErr != nil {
		return c.dialErr
	}
	return err
}

// describe asks on a connection of its own, which it closes.
func (p *port) describe(ctx context.Context, address string) (*wire.Description, error) {
	ctx, cancel := context.WithTimeout(ctx, MaxCallTimeout)
	defer cancel()
	conn := p.connect(address)
	defer conn.Close()
	description, err := conn.Describe(ctx, new(wire.Empty))
	if err != nil {
		return nil, conn.Cause(err)
	}
	return description, nil
}

// link is the connection to one run of one member. After a failure, calls fail at once
// until a probe in the background gets through.
type link struct {
	roster  *Roster
	to      coop.NodeID
	address string
	open    context.Context
	shut    context.CancelFunc

	mu         sync.Mutex
	conn       *Connection // nil before the first call
	backingOff bool
	backOff    time.Duration
	recovered  time.Time
}

func (r *Roster) newLink(to coop.NodeID, address string) *link {
	l := &link{roster: r, to: to, address: address}
	l.open, l.shut = context.WithCancel(r.running)
	return l
}

// connection returns nil while the link backs off, and for a nil link.
func (l *link) connection() *Connection {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.backingOff || l.open.Err() != nil {
		return nil
	}
	if l.conn == nil {
		l.conn = l.roster.port.connect(l.address)
	}
	return l.conn
}

func (l *link) isBackingOff() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.backingOff
}

// Call sends a strategy's request to a member. It returns nil if the member
// fails, or is silent for the timeout.
func (r *Roster) Call(to coop.NodeID, request *wire.Request, timeout time.Duration) *wire.Reply {
	l := r.link(to)
	conn := l.connection()
	if conn == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(l.open)
	defer cancel()
	deadline := time.AfterFunc(timeout, cancel)
	defer deadline.Stop()
	replies, err := conn.Cooperate(ctx, request)
	for err == nil {
		var reply *wire.Reply
		if reply, err = replies.Recv(); err == nil && !reply.GetWaiting() {
			return reply
		}
		deadline.Reset(timeout)
	}
	l.failed(conn, err)
	return nil
}

// failed gives up the connection, so that the calls behind the one that failed
// do not each wait their turn, and TCP's own back-off does not outlast the fault.
func (l *link) failed(conn *Connection, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conn != conn {
		return
	}
	l.roster.log.Debug("leaving a peer alone", "peer", l.address, "error", err)
	l.conn, l.backingOff = nil, true
	if time.Since(l.recovered) > resetBackOffAfter {
		l.backOff = firstBackOff
	}
	go l.probe(conn, l.backOff)
}

func (l *link) probe(conn *Connection, backOff time.Duration) {
	conn.Close()
	for wait.Sleep(l.open, backOff) {
		backOff = min(2*backOff, longestBackOff)
		conn = l.roster.port.connect(l.address)
		ctx, cancel := context.WithTimeout(l.open, MaxCallTimeout)
		description, _ := conn.Describe(ctx, new(wire.Empty)) // nil matches no member
		cancel()
		l.mu.Lock()
		if coop.NodeID(description.GetProfile().GetRun()) == l.to && l.open.Err() == nil {
			l.conn, l.backingOff, l.backOff, l.recovered = conn, false, backOff, time.Now()
			l.mu.Unlock()
			l.roster.watcher.MemberReturned(l.to)
			return
		}
		l.mu.Unlock()
		conn.Close()
	}
}

func (l *link) close() {
	l.shut()
	l.mu.Lock()
	conn := l.conn
	l.conn = nil
	l.mu.Unlock()
	if conn != nil {
		conn.Close()
	}
}
