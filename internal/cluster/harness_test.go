package cluster

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/memberlist"
	"google.golang.org/protobuf/proto"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	testPage   = 4 * size.KiB
	testStripe = coop.StripePages * testPage
	stripes    = 20
)

var (
	testKey   = Key{1}
	testImage = testenv.RandomBytes(stripes*testStripe, 1)
)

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

// countedOrigin holds testImage.
type countedOrigin struct {
	cache.Store
	read atomic.Int64
}

func (o *countedOrigin) ReadAt(p []byte, off int64) (int, error) {
	o.read.Add(int64(len(p)))
	return copy(p, testImage[off:]), nil
}

func (*countedOrigin) Flush() error { return nil }

// testNode is a node on loopback that shares testImage.
type testNode struct {
	*Node
	t         *testing.T
	origin    *countedOrigin
	cached    *cache.Object
	peerBytes atomic.Uint64
	image     *object
}

func startNode(t *testing.T, strategy string, cacheBytes int64, join ...string) *testNode {
	t.Helper()
	pages, err := cache.New(cache.Config{Size: cacheBytes})
	must(t, err)
	t.Cleanup(func() { pages.Close() })
	partition, err := pages.AddPartition(cache.PartitionConfig{NoReadAhead: true})
	must(t, err)
	n := &testNode{t: t, origin: new(countedOrigin)}
	n.cached, err = partition.Open(n.origin, int64(len(testImage)))
	must(t, err)
	config := Config{Listen: "127.0.0.1:0", Join: join, Key: testKey, Cache: pages, Log: slog.New(slog.DiscardHandler)}
	config.Strategy, err = coop.ParseLive(strategy)
	must(t, err)
	config.Strategy.Measured = false // since no peer is as fast as this origin
	n.Node, err = Start(t.Context(), config)
	must(t, err)
	t.Cleanup(n.Close)
	stop, err := n.ShareImage("image", "", bytes.NewReader(testImage), n.cached, &n.peerBytes)
	must(t, err)
	t.Cleanup(stop)
	for _, n.image = range n.objects {
	}
	return n
}

// readAll reads the image a stripe at a time, and returns how many bytes of it
// the origin supplied.
func (n *testNode) readAll() int {
	n.t.Helper()
	before, got := n.origin.read.Load(), make([]byte, testStripe)
	for off := 0; off < len(testImage); off += testStripe {
		if _, err := n.cached.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, testImage[off:][:testStripe]) {
			n.t.Fatalf("the bytes at %d are wrong (%v)", off, err)
		}
	}
	return int(n.origin.read.Load() - before)
}

// mock is a member that answers as a test tells it to.
type mock struct {
	wire.UnimplementedPeerServer
	id     coop.NodeID
	answer func(*wire.Request, replyStream) error
	reads  atomic.Int64 // lookups and fetches
}

func (m *mock) Cooperate(request *wire.Request, replies replyStream) error {
	if request.GetExtent() != nil {
		m.reads.Add(1)
	}
	return m.answer(request, replies)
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

// admit makes m a member that shares the image, as gossip would. It does not
// answer probes, so after one failure it is left alone for good.
func (n *testNode) admit(m *mock) {
	own := n.roster.description()
	profile := proto.CloneOf(own.GetProfile())
	profile.Run = uint64(m.id)
	meta, err := proto.Marshal(profile)
	must(n.t, err)
	address := serveOnLoopback(n.t, m)
	n.roster.reviewing.Lock()
	n.roster.mu.Lock()
	n.roster.catalogues[profile.GetCatalogue()] = own.GetSources()
	n.roster.mu.Unlock()
	delegate{n.roster}.NotifyJoin(&memberlist.Node{Name: address, Meta: meta})
	n.roster.reviewing.Unlock()
	n.roster.review()
}

// reply gives one verdict on all that a request asks for.
func reply(request *wire.Request, part *wire.Part, data *wire.Data) *wire.Reply {
	part.Pages = &wire.Pages{Extent: request.GetExtent(), Data: data}
	return &wire.Reply{From: request.GetTo(), Parts: []*wire.Part{part}}
}

func sealedCopy(e *wire.Extent) *wire.Data {
	return seal(bytes.Clone(testImage[e.GetFirst()*testPage:][:e.GetCount()*testPage]), testPage)
}

func hang(_ *wire.Request, replies replyStream) error {
	<-replies.Context().Done()
	return nil
}
