package member

import (
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

const testPage = 4096

var testKey = Key{1}

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error about %q", err, text)
	}
}

// testNode is a member on loopback that serves no device.
type testNode struct {
	*Roster
	unimplemented
	returned atomic.Uint64
}

type unimplemented struct{ wire.UnimplementedPeerServer }

func (*testNode) MembersChanged([]coop.NodeID)    {}
func (n *testNode) MemberReturned(id coop.NodeID) { n.returned.Store(uint64(id)) }

func startNode(t *testing.T, join ...string) *testNode {
	t.Helper()
	roster, err := Listen(Config{Listen: "127.0.0.1:0", Join: join, Key: testKey, PageSize: testPage, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(roster.Close)
	n := &testNode{Roster: roster}
	must(t, roster.Join(t.Context(), n, n))
	return n
}

// serveOnLoopback returns the address of a server with the test's key.
func serveOnLoopback(t *testing.T, service wire.PeerServer) string {
	port, err := openPort("127.0.0.1:0", nil, testKey)
	must(t, err)
	server := newServer()
	wire.RegisterPeerServer(server, service)
	go func() { _ = server.Serve(callListener{port}) }() // fails only by being closed
	t.Cleanup(func() {
		server.Stop()
		must(t, port.Shutdown())
	})
	return port.address.String()
}
