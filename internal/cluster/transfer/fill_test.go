package transfer

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const roomy = 16 * size.MiB

func startBeside(t *testing.T, strategy string, cacheBytes int64, mocks ...*mock) *testNode {
	n := startNode(t, strategy, cacheBytes)
	for _, m := range mocks {
		n.admit(m)
	}
	return n
}

func TestEveryStrategySharesPages(t *testing.T) {
	for _, strategy := range coop.LiveNames() {
		t.Run(strategy, func(t *testing.T) {
			first := startNode(t, strategy, roomy)
			second := startNode(t, strategy, roomy, first.roster.Address())
			testenv.Eventually(t, "the nodes to meet", first.roster.HasPeers)
			// Under hash, an early pass may hit copies that were sent to their owner unasked.
			testenv.Eventually(t, "peers to supply the whole image", func() bool {
				first.readAll()
				second.cached.Drop(0, int64(len(testImage)))
				before := second.peerBytes.Load()
				return second.readAll() == 0 && second.peerBytes.Load()-before == uint64(len(testImage))
			})
		})
	}
}

func TestAStripeIsOneCall(t *testing.T) {
	supplier := &mock{answer: func(request *wire.Request, replies replyStream) error {
		return replies.Send(reply(request, &wire.Part{Verdict: wire.Part_SUPPLY}, sealedCopy(request.GetExtent())))
	}}
	n := startBeside(t, coop.Default, roomy, supplier)
	fromPeer := len(testImage) - n.readAll()
	// One more may have been made and timed out.
	if calls := int(supplier.reads.Load()); fromPeer == 0 || calls > fromPeer/testStripe+1 {
		t.Errorf("%d calls brought %d bytes", calls, fromPeer)
	}
}

func TestBadRepliesCostOnlyAReadOfTheOrigin(t *testing.T) {
	for name, spoil := range map[string]func(*wire.Part){
		"a flipped bit":   func(p *wire.Part) { p.Pages.Data.Bytes[5000] ^= 1 },
		"no checksums":    func(p *wire.Part) { p.Pages.Data.Checksums = nil },
		"no bytes":        func(p *wire.Part) { p.Pages.Data = nil },
		"too few bytes":   func(p *wire.Part) { p.Pages.Data = wire.Seal(p.Pages.Data.Bytes[:testPage], testPage) },
		"other pages":     func(p *wire.Part) { p.Pages.Extent.First += coop.StripePages },
		"another version": func(p *wire.Part) { p.Pages.Extent.Version++ },
		"a later verdict": func(p *wire.Part) { p.Verdict = 99 },
	} {
		t.Run(name, func(t *testing.T) {
			supplier := &mock{answer: func(request *wire.Request, replies replyStream) error {
				answer := reply(request, &wire.Part{Verdict: wire.Part_SUPPLY}, sealedCopy(request.GetExtent()))
				if request.GetExtent() != nil {
					spoil(answer.Parts[0])
				}
				return replies.Send(answer)
			}}
			n := startBeside(t, coop.Default, roomy, supplier)
			if fromOrigin := n.readAll(); fromOrigin != len(testImage) || supplier.reads.Load() == 0 {
				t.Errorf("the origin supplied %d bytes, after %d calls", fromOrigin, supplier.reads.Load())
			}
		})
	}
}

func TestReferralsInACircleEnd(t *testing.T) {
	for _, strategy := range coop.LiveNames() {
		var a, b mock
		referTo := func(other *mock) func(*wire.Request, replyStream) error {
			return func(request *wire.Request, replies replyStream) error {
				return replies.Send(reply(request, &wire.Part{Verdict: wire.Part_REFER, Holders: []*wire.Holder{{Node: uint64(other.id)}}}, nil))
			}
		}
		a.answer, b.answer = referTo(&b), referTo(&a)
		startBeside(t, strategy, roomy, &a, &b).readAll()
		if calls := a.reads.Load() + b.reads.Load(); calls == 0 || calls > stripes*coop.MaxHops {
			t.Errorf("%s made %d calls for %d stripes", strategy, calls, stripes)
		}
	}
}

func TestASilentPeerCostsOneDeadline(t *testing.T) {
	silent := &mock{answer: hang}
	n := startBeside(t, coop.Default, roomy, silent)
	n.readAll()
	if calls := silent.reads.Load(); calls > 1 || !n.hasUnresponsivePeer() {
		t.Errorf("it was asked %d times, and the members are %+v", calls, n.roster.Members())
	}
}

func TestVictimsThatCannotBeForwardedBlockNoRead(t *testing.T) {
	var stuck atomic.Int64
	host := &mock{answer: func(request *wire.Request, replies replyStream) error {
		if request.GetKind() == wire.Request_OFFER {
			for _, v := range request.GetVictims() {
				v.To = request.GetTo()
			}
			return replies.Send(&wire.Reply{From: request.GetTo(), Victims: request.GetVictims()})
		}
		if request.GetKind() != wire.Request_FORWARD {
			return replies.Send(reply(request, &wire.Part{Verdict: wire.Part_UNCACHED}, nil))
		}
		// Its heartbeats put the sender's deadline off for ever.
		stuck.Add(1)
		for wait.Sleep(replies.Context(), heartbeat) {
			if err := replies.Send(&wire.Reply{Waiting: true}); err != nil {
				return err
			}
		}
		return nil
	}}
	n := startBeside(t, "n-chance", size.MiB, host)
	testenv.Eventually(t, "every sender to be stuck", func() bool {
		n.readAll()
		return stuck.Load() == outboxWorkers || n.hasUnresponsivePeer()
	})
	for range 3 {
		n.readAll()
	}
}

func TestADamagedVictimIsNotKept(t *testing.T) {
	n := startBeside(t, "n-chance", roomy)
	for page, damage := range []byte{0, 1} {
		e := wire.EncodeExtent(n.image.Extent(int64(page), int64(page)+1))
		data := sealedCopy(e)
		data.Bytes[9] ^= damage
		n.storeVictims(&wire.Request{Kind: wire.Request_FORWARD, From: 2, Victims: []*wire.Victim{{Extent: e, Chances: 1}}, Pages: []*wire.Pages{{Extent: e, Data: data}}})
		if held := n.image.pages.Holds(int64(page)); held != (damage == 0) {
			t.Errorf("with damage %d, held is %v", damage, held)
		}
	}
}

func TestAForwardWithoutBytesLearnsWhatIsLacking(t *testing.T) {
	n := startBeside(t, coop.Default, roomy)
	_, err := n.cached.ReadAt(make([]byte, 2*testPage), 3*testPage)
	must(t, err)
	o := n.image
	answer := n.storeVictims(wire.EncodeRequest(n.roster.ID(), &coop.Request{Kind: coop.Forward, From: 2, Victims: []coop.Victim{{Extent: o.Extent(0, 8), Chances: 1}}}))
	var lacking []coop.Extent
	for _, v := range wire.DecodeReply(answer).Victims {
		lacking = append(lacking, v.Extent)
	}
	if !slices.Equal(lacking, []coop.Extent{o.Extent(0, 3), o.Extent(5, 8)}) {
		t.Errorf("it lacks %v", lacking)
	}
}

func TestAMemberThatWasGivenUpIsListedAgain(t *testing.T) {
	holder := startNode(t, coop.Default, roomy)
	reader := startNode(t, coop.Default, roomy, holder.roster.Address())
	holder.readAll()

	// As after a pause, which the holder itself does not notice.
	reader.MembersChanged([]coop.NodeID{reader.roster.ID()})
	reader.MembersChanged([]coop.NodeID{reader.roster.ID(), holder.roster.ID()})
	reader.MemberReturned(holder.roster.ID())
	testenv.Eventually(t, "the holder's pages to be found", func() bool {
		reader.cached.Drop(0, int64(len(testImage)))
		return reader.readAll() == 0
	})
}
