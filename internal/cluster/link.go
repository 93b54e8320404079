package cluster

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxMessage has room for a stripe of the largest pages.
	maxMessage = 80 * size.MiB
	// Fixed windows spare each call the pings that would size them.
	streamWindow     = 4 * size.MiB
	connectionWindow = 16 * size.MiB

	// A peer gets twice as long as the origin would take, within these bounds.
	shortestPatience = 500 * time.Millisecond
	longestPatience  = 4 * time.Second

	// A peer that fails is left alone for a rest, which doubles unless the peer
	// then behaves for forgivenAfter.
	firstRest     = 100 * time.Millisecond
	longestRest   = 15 * time.Second
	forgivenAfter = 10 * time.Second
)

var errResting = errors.New("the peer is being left alone")

func newServer() *grpc.Server {
	return grpc.NewServer(
		grpc.MaxRecvMsgSize(maxMessage),
		grpc.StaticStreamWindowSize(streamWindow),
		grpc.StaticConnWindowSize(connectionWindow),
		grpc.NumStreamWorkers(16),
		grpc.ReadBufferSize(0), // TLS has one
		grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: time.Minute}),
	)
}

// connection is made when it is first used.
type connection struct {
	wire.PeerClient
	*grpc.ClientConn

	mu      sync.Mutex
	dialErr error // gRPC keeps only its text
}

func (p *port) connect(address string) *connection {
	c := new(connection)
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

// cause returns why a call failed, which may be that no connection was made.
func (c *connection) cause(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dialErr != nil {
		return c.dialErr
	}
	return err
}

// describe asks on a connection of its own, which it closes.
func (p *port) describe(ctx context.Context, address string) (*wire.Description, error) {
	ctx, cancel := context.WithTimeout(ctx, longestPatience)
	defer cancel()
	conn := p.connect(address)
	defer conn.Close()
	description, err := conn.Describe(ctx, new(wire.Empty))
	if err != nil {
		return nil, conn.cause(err)
	}
	return description, nil
}

// link is the way to one run of one member. After a failure, calls fail at once
// until a probe in the background gets through.
type link struct {
	node    *Node
	to      coop.NodeID
	address string
	open    context.Context
	shut    context.CancelFunc

	mu        sync.Mutex
	conn      *connection // nil before the first call
	resting   bool
	rest      time.Duration
	recovered time.Time
}

func (n *Node) newLink(to coop.NodeID, address string) *link {
	l := &link{node: n, to: to, address: address}
	l.open, l.shut = context.WithCancel(n.running)
	return l
}

func (l *link) connection() *connection {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.resting || l.open.Err() != nil {
		return nil
	}
	if l.conn == nil {
		l.conn = l.node.port.connect(l.address)
	}
	return l.conn
}

func (l *link) isResting() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.resting
}

// call fails if the peer is silent for patience.
func (l *link) call(request *wire.Request, patience time.Duration) (*wire.Reply, error) {
	conn := l.connection()
	if conn == nil {
		return nil, errResting
	}
	ctx, cancel := context.WithCancel(l.open)
	defer cancel()
	deadline := time.AfterFunc(patience, cancel)
	defer deadline.Stop()
	replies, err := conn.Cooperate(ctx, request)
	for err == nil {
		var reply *wire.Reply
		if reply, err = replies.Recv(); err == nil && !reply.GetWaiting() {
			return reply, nil
		}
		deadline.Reset(patience)
	}
	l.failed(conn, err)
	return nil, err
}

// failed gives up the connection, so that the calls behind the one that failed
// do not each wait their turn, and TCP's own back-off does not outlast the fault.
func (l *link) failed(conn *connection, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conn != conn {
		return
	}
	l.node.log.Debug("leaving a peer alone", "peer", l.address, "error", err)
	l.conn, l.resting = nil, true
	if time.Since(l.recovered) > forgivenAfter {
		l.rest = firstRest
	}
	go l.probe(conn, l.rest)
}

func (l *link) probe(conn *connection, rest time.Duration) {
	conn.Close()
	for sleep(l.open, rest) {
		rest = min(2*rest, longestRest)
		conn = l.node.port.connect(l.address)
		ctx, cancel := context.WithTimeout(l.open, longestPatience)
		description, _ := conn.Describe(ctx, new(wire.Empty)) // nil is from nobody
		cancel()
		l.mu.Lock()
		if coop.NodeID(description.GetProfile().GetRun()) == l.to && l.open.Err() == nil {
			l.conn, l.resting, l.rest, l.recovered = conn, false, rest, time.Now()
			l.mu.Unlock()
			l.node.roster.reconcile(l.to)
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

// send makes a call of the strategy. Nil is no answer.
func (n *Node) send(call *coop.Call, request *wire.Request, patience time.Duration) *wire.Reply {
	l := n.roster.link(call.To)
	if l == nil {
		return nil
	}
	reply, _ := l.call(request, patience) // the link has dealt with it
	return reply
}
