package transfer

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/member"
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
	testKey   = member.Key{1}
	testImage = testenv.RandomBytes(stripes*testStripe, 1)
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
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
	*Exchange
	members   []coop.NodeID // the mocks
	t         *testing.T
	origin    *countedOrigin
	cached    *cache.Object
	peerBytes atomic.Uint64
	image     *Object
}

func startNode(t *testing.T, strategyName string, cacheBytes int64, join ...string) *testNode {
	t.Helper()
	pages, err := cache.New(cache.Config{Size: cacheBytes})
	must(t, err)
	t.Cleanup(func() { pages.Close() })
	partition, err := pages.AddPartition(cache.PartitionConfig{NoReadAhead: true})
	must(t, err)
	n := &testNode{t: t, origin: new(countedOrigin)}
	n.cached, err = partition.Open(n.origin, int64(len(testImage)))
	must(t, err)
	strategy, err := coop.ParseLive(strategyName)
	must(t, err)
	strategy.Measured = false // since no peer is as fast as this origin
	roster := listen(t, strategyName, join...)
	n.Exchange = Start(roster, pages, strategy, quiet)
	t.Cleanup(n.Wait)
	t.Cleanup(roster.Close)
	must(t, roster.Join(t.Context(), server{roster: roster, cooperate: n.Cooperate, mute: new(atomic.Bool)}, n))
	stop, err := n.ShareImage("image", "", bytes.NewReader(testImage), n.cached, nil, &n.peerBytes)
	must(t, err)
	t.Cleanup(stop)
	for _, o := range n.objects {
		n.image = o
	}
	return n
}

var quiet = slog.New(slog.DiscardHandler)

func listen(t *testing.T, strategy string, join ...string) *member.Roster {
	roster, err := member.Listen(member.Config{Listen: "127.0.0.1:0", Join: join, Key: testKey, PageSize: testPage, Strategy: strategy, Log: quiet})
	must(t, err)
	return roster
}

// server answers the calls that need no lease.
type server struct {
	wire.UnimplementedPeerServer
	roster    *member.Roster
	cooperate func(*wire.Request, replyStream) error
	mute      *atomic.Bool // Describe fails
}

func (s server) Describe(ctx context.Context, empty *wire.Empty) (*wire.Description, error) {
	if s.mute.Load() {
		return nil, errors.New("mute")
	}
	return s.roster.Describe(ctx, empty)
}

func (s server) Cooperate(request *wire.Request, replies replyStream) error {
	return s.cooperate(request, replies)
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

func (*mock) MembersChanged([]coop.NodeID) {}
func (*mock) MemberReturned(coop.NodeID)   {}

// admit makes m a member that shares the image. It then stops answering probes,
// so after one failure it is left alone for good.
func (n *testNode) admit(m *mock) {
	roster, mute := listen(n.t, n.strategy.Name, n.roster.Address()), new(atomic.Bool)
	n.t.Cleanup(roster.Close)
	m.id = roster.ID()
	must(n.t, roster.Join(n.t.Context(), server{roster: roster, cooperate: m.Cooperate, mute: mute}, m))
	roster.Publish("image", &wire.Source{Kind: wire.Source_SHARED_IMAGE, Name: "image", Device: uint64(n.image.device.ID)})
	testenv.Eventually(n.t, "the mock to be known", func() bool { return n.roster.Serves(m.id, n.image.device.ID) })
	n.members = append(n.members, m.id)
	n.MembersChanged(append(n.members, n.roster.ID()))
	mute.Store(true)
}

func (n *testNode) hasUnresponsivePeer() bool {
	return slices.ContainsFunc(n.roster.Members(), func(m member.Member) bool { return m.Unresponsive })
}

// reply gives one verdict on all that a request asks for.
func reply(request *wire.Request, part *wire.Part, data *wire.Data) *wire.Reply {
	part.Pages = &wire.Pages{Extent: request.GetExtent(), Data: data}
	return &wire.Reply{From: request.GetTo(), Parts: []*wire.Part{part}}
}

func sealedCopy(e *wire.Extent) *wire.Data {
	return wire.Seal(bytes.Clone(testImage[e.GetFirst()*testPage:][:e.GetCount()*testPage]), testPage)
}

func hang(_ *wire.Request, replies replyStream) error {
	<-replies.Context().Done()
	return nil
}
