package nbd

import (
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/volume"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// memory is an export whose pages of zeroes are holes.
type memory struct {
	readOnly bool
	cached   atomic.Bool
	// before, if set, runs ahead of each call that may block, and can fail it.
	before func(call string, off, length int64) error

	mu   sync.RWMutex
	data []byte
}

func newMemory(size int) *memory { return &memory{data: testenv.RandomBytes(size, 1)} }

func (m *memory) volume() *volume.Volume { return volume.NewDisk(m, m) }

func (m *memory) WriteBack() error { return nil }
func (m *memory) Close() error     { return nil }
func (m *memory) Size() int64      { return int64(len(m.data)) }
func (m *memory) ReadOnly() bool   { return m.readOnly }

func (m *memory) call(name string, off, length int64, use func(data []byte)) error {
	if m.before != nil {
		if err := m.before(name, off, length); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	use(m.data[off : off+length : len(m.data)])
	return nil
}

func (m *memory) ReadAt(p []byte, off int64) (n int, err error) {
	err = m.call("read", off, int64(len(p)), func(data []byte) { n = copy(p, data) })
	return n, err
}

func (m *memory) WriteAt(p []byte, off int64) (n int, err error) {
	err = m.call("write", off, int64(len(p)), func(data []byte) { n = copy(data, p) })
	return n, err
}

func (m *memory) Zero(off, length int64, deallocate bool) error {
	name := map[bool]string{true: "punch", false: "zero"}[deallocate]
	return m.call(name, off, length, func(data []byte) { clear(data) })
}

func ignore([]byte) {}

func (m *memory) Failures() (uint64, error)        { return 0, nil }
func (m *memory) Trim(off, length int64) error     { return m.call("trim", off, length, ignore) }
func (m *memory) Prefetch(off, length int64) error { return m.call("prefetch", off, length, ignore) }

func (m *memory) FlushRange(off, length int64) error {
	if length == m.Size() {
		return m.Flush()
	}
	return m.call("fua", off, length, ignore)
}

func (m *memory) Flush() error { return m.call("flush", 0, 0, ignore) }

func (m *memory) Extent(off, limit int64) (length int64, hole bool, err error) {
	length = min(limit, 4096-off%4096)
	err = m.call("extent", off, length, func(data []byte) { hole = bytes.Count(data, []byte{0}) == len(data) })
	return length, hole, err
}

func (m *memory) ReadCached(p []byte, off int64) bool {
	return m.ViewCached(off, len(p), func([][]byte) { copy(p, m.data[off:]) })
}

func (m *memory) ViewCached(off int64, length int, use func([][]byte)) bool {
	if !m.cached.Load() {
		return false
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	use(slices.Collect(slices.Chunk(m.data[off:][:length], 1000)))
	return true
}

// gate holds an export's calls until it is opened.
type gate struct {
	waiting atomic.Int64
	opened  chan struct{}
	open    func()
}

func stall(t *testing.T, m *memory) *gate {
	g := &gate{opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	m.before = func(string, int64, int64) error {
		g.waiting.Add(1)
		select {
		case <-g.opened:
		case <-t.Context().Done():
		}
		return nil
	}
	return g
}

func (g *gate) await(t *testing.T, calls int64) {
	t.Helper()
	testenv.Eventually(t, "calls to reach the export", func() bool { return g.waiting.Load() >= calls })
}

type testServer struct {
	*Server
	tb     testing.TB
	socket string
}

func serve(tb testing.TB, server *Server, exports map[string]*memory) *testServer {
	tb.Helper()
	s := &testServer{server, tb, testenv.SocketPath(tb)}
	for name, export := range exports {
		must(tb, server.Add(name, export.volume()))
	}
	listener, err := net.Listen("unix", s.socket)
	must(tb, err)
	served := make(chan error)
	go func() { served <- server.Serve(listener) }()
	tb.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		must(tb, server.Shutdown(ctx))
		must(tb, <-served)
		if lent := server.shared.Load(); lent != 0 {
			tb.Errorf("%d bytes of the budget were not given back", lent)
		}
	})
	return s
}

func serveOne(tb testing.TB, m *memory) *testServer {
	tb.Helper()
	return serve(tb, new(Server), map[string]*memory{"disk": m})
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func soon() time.Time { return time.Now().Add(time.Minute) }

func (s *testServer) uri(export string) string {
	return "nbd+unix:///" + export + "?socket=" + s.socket
}

func dial(uri string) (*nbdclient.Client, error) {
	parsed, err := nbdclient.ParseURI(uri)
	if err != nil {
		return nil, err
	}
	return nbdclient.Dial(context.Background(), parsed)
}

func (s *testServer) client(export string) *nbdclient.Client {
	s.tb.Helper()
	client, err := dial(s.uri(export))
	must(s.tb, err)
	s.tb.Cleanup(client.Close)
	return client
}

// connect returns a connection on which nothing has been said.
func (s *testServer) connect() *net.UnixConn {
	s.tb.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: s.socket})
	must(s.tb, err)
	s.tb.Cleanup(func() { conn.Close() })
	must(s.tb, conn.SetDeadline(soon()))
	return conn
}

// raw returns a connection to an export, with simple replies, ready for requests.
func (s *testServer) raw(export string) *net.UnixConn {
	s.tb.Helper()
	conn := s.connect()
	send(s.tb, conn, appendOption(clientFlags(), nbdproto.OptExportName, []byte(export)))
	receive(s.tb, conn, 18+10)
	return conn
}

func (s *testServer) awaitIdle() {
	s.tb.Helper()
	testenv.Eventually(s.tb, "the connections to end", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.conns) == 0
	})
}

func clientFlags() []byte {
	return wire.AppendUint32(nil, nbdproto.FlagFixedNewstyle|nbdproto.FlagNoZeroes)
}

func appendOption(b []byte, option uint32, data []byte) []byte {
	return nbdproto.AppendString(wire.AppendUint32(wire.AppendUint64(b, nbdproto.MagicOption), option), string(data))
}

func send(tb testing.TB, conn net.Conn, data []byte) {
	tb.Helper()
	_, err := conn.Write(data)
	must(tb, err)
}

func receive(tb testing.TB, conn net.Conn, length int) []byte {
	tb.Helper()
	data := make([]byte, length)
	_, err := io.ReadFull(conn, data)
	must(tb, err)
	return data
}

func expectReply(tb testing.TB, conn net.Conn, want []byte) {
	tb.Helper()
	if got := receive(tb, conn, len(want)); !bytes.Equal(got, want) {
		tb.Fatalf("the reply is %.40x, want %.40x", got, want)
	}
}

func expectHangUp(tb testing.TB, conn net.Conn) {
	tb.Helper()
	if _, err := io.Copy(io.Discard, conn); err != nil && !isHangUp(err) {
		tb.Fatalf("the server did not hang up: %v", err)
	}
}
