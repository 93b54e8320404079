package member

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

// The protocols that TLS chooses between.
const (
	callsProtocol  = "h2"
	gossipProtocol = "ballast-gossip"
)

const (
	handshakeTimeout = 5 * time.Second
	// maxHandshakes bounds what those without the key can make a node hold.
	maxHandshakes = 256
)

// port is a node's one address: UDP for gossip, which memberlist encrypts, and
// TCP for gRPC and for gossip's streams, which see a connection only after
// mutual TLS. It is a [memberlist.Transport].
type port struct {
	address netip.AddrPort // as others reach it
	keys    atomic.Pointer[portKeys]
	conns   sync.Map // of *trustedConn
	tcp     *net.TCPListener
	udp     *net.UDPConn

	packets       chan *memberlist.Packet
	gossip, calls chan net.Conn
	open          context.Context
	shut          context.CancelFunc
}

func newPort(key Key, others []Key) (*port, error) {
	p := &port{packets: make(chan *memberlist.Packet), gossip: make(chan net.Conn), calls: make(chan net.Conn)}
	p.open, p.shut = context.WithCancel(context.Background())
	return p, p.setKeys(key, others)
}

func openPort(listen string, seeds []string, key Key, others ...Key) (*port, error) {
	p, err := newPort(key, others)
	if err != nil {
		return nil, err
	}
	if err := p.bind(listen); err != nil {
		return nil, fmt.Errorf("cannot listen for peers at %s: %w; choose another --peer-listen", listen, err)
	}
	bound := p.tcp.Addr().(*net.TCPAddr).AddrPort()
	ip := bound.Addr().Unmap()
	if ip.IsUnspecified() {
		if ip = outwardAddress(seeds); !ip.IsValid() {
			_ = p.Shutdown() // nothing was sent
			return nil, fmt.Errorf("cannot tell by which address peers reach this host: give it in --peer-listen, in place of %s", listen)
		}
	}
	p.address = netip.AddrPortFrom(ip, bound.Port())
	p.start()
	return p, nil
}

func (p *port) start() {
	go p.accept()
	go p.receive()
}

func (p *port) bind(listen string) error {
	address, err := net.ResolveTCPAddr("tcp", listen)
	if err != nil {
		return err
	}
	// The port that the kernel picks for TCP may be taken for UDP.
	for tries := 0; ; tries++ {
		if p.tcp, err = net.ListenTCP("tcp", address); err != nil {
			return err
		}
		p.udp, err = net.ListenUDP("udp", &net.UDPAddr{IP: address.IP, Port: p.tcp.Addr().(*net.TCPAddr).Port, Zone: address.Zone})
		if err == nil {
			return nil
		}
		if p.tcp.Close(); address.Port != 0 || tries == 10 {
			return err
		}
	}
}

// outwardAddress is this host's address on the way to a seed, or else its first
// beyond loopback. It sends nothing.
func outwardAddress(seeds []string) netip.Addr {
	for _, seed := range seeds {
		if conn, err := net.Dial("udp", seed); err == nil {
			conn.Close()
			return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
		}
	}
	addresses, _ := net.InterfaceAddrs() // on failure there is simply no address
	for _, address := range addresses {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			return prefix.Addr()
		}
	}
	return netip.Addr{}
}

func (p *port) accept() {
	handshakes := make(chan struct{}, maxHandshakes)
	for {
		conn, err := p.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		handshakes <- struct{}{}
		go func() {
			p.admit(tls.Server(conn, p.keys.Load().tls))
			<-handshakes
		}()
	}
}

func (p *port) admit(conn *tls.Conn) {
	ctx, cancel := context.WithTimeout(p.open, handshakeTimeout)
	defer cancel()
	if conn.HandshakeContext(ctx) != nil {
		conn.Close()
		return
	}
	to := p.calls
	if conn.ConnectionState().NegotiatedProtocol == gossipProtocol {
		to = p.gossip
	}
	trusted := p.track(conn)
	select {
	case to <- trusted:
	case <-ctx.Done():
		trusted.Close()
	}
}

func (p *port) receive() {
	buffer := make([]byte, 1<<16)
	for {
		n, from, err := p.udp.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if n == 0 {
			continue
		}
		select {
		case p.packets <- &memberlist.Packet{Buf: bytes.Clone(buffer[:n]), From: from, Timestamp: time.Now()}:
		case <-p.open.Done():
		}
	}
}

func (p *port) dial(ctx context.Context, address, protocol string) (net.Conn, error) {
	dialer := tls.Dialer{Config: p.keys.Load().tls.Clone()}
	dialer.Config.NextProtos = []string{protocol}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return p.track(conn.(*tls.Conn)), nil
}

func (p *port) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(p.open, timeout)
	defer cancel()
	return p.dial(ctx, address, gossipProtocol)
}

func (p *port) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return p.address.Addr().AsSlice(), int(p.address.Port()), nil
}

func (p *port) WriteTo(packet []byte, address string) (time.Time, error) {
	to, err := netip.ParseAddrPort(address)
	if err == nil {
		_, err = p.udp.WriteToUDPAddrPort(packet, to)
	}
	return time.Now(), err
}

func (p *port) PacketCh() <-chan *memberlist.Packet { return p.packets }
func (p *port) StreamCh() <-chan net.Conn           { return p.gossip }

func (p *port) Shutdown() error {
	p.shut()
	return errors.Join(p.tcp.Close(), p.udp.Close())
}

// callListener is the port as gRPC sees it.
type callListener struct{ *port }

func (l callListener) Addr() net.Addr { return l.tcp.Addr() }

func (l callListener) Close() error {
	l.shut()
	return nil
}

func (l callListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.calls:
		return conn, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}
