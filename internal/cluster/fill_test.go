package cluster

import (
	"slices"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const roomy = 16 * size.MiB

func startBeside(t *testing.T, strategy string, cacheBytes int64, mocks ...*mock) *testNode {
	n := startNode(t, strategy, cacheBytes)
	for i, m := range mocks {
		m.id = coop.NodeID(2 * (i + 1))
		n.admit(m)
	}
	return n
}

func TestEveryStrategySharesPages(t *testing.T) {
	for _, strategy := range coop.LiveNames() {
		t.Run(strategy, func(t *testing.T) {
			first := startNode(t, strategy, roomy)
			second := startNode(t, strategy, roomy, first.Address())
			testenv.Eventually(t, "the nodes to meet", first.roster.accompany.Load)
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
		"too few bytes":   func(p *wire.Part) { p.Pages.Data = seal(p.Pages.Data.Bytes[:testPage], testPage) },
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
	if calls := silent.reads.Load(); calls > 1 || !n.roster.link(silent.id).isResting() {
		t.Errorf("it was asked %d times, and the members are %+v", calls, n.Members())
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
		for sleep(replies.Context(), heartbeat) {
			if err := replies.Send(&wire.Reply{Waiting: true}); err != nil {
				return err
			}
		}
		return nil
	}}
	n := startBeside(t, "n-chance", size.MiB, host)
	testenv.Eventually(t, "every sender to be stuck", func() bool {
		n.readAll()
		return stuck.Load() == outboxWorkers || n.roster.link(host.id).isResting()
	})
	for range 3 {
		n.readAll()
	}
}

func TestADamagedVictimIsNotKept(t *testing.T) {
	n := startBeside(t, "n-chance", roomy)
	for page, damage := range []byte{0, 1} {
		e := encodeExtent(n.image.extent(int64(page), int64(page)+1))
		data := sealedCopy(e)
		data.Bytes[9] ^= damage
		n.lodge(&wire.Request{Kind: wire.Request_FORWARD, From: 2, Victims: []*wire.Victim{{Extent: e, Chances: 1}}, Pages: []*wire.Pages{{Extent: e, Data: data}}})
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
	answer := n.lodge(encodeRequest(n.id, &coop.Request{Kind: coop.Forward, From: 2, Victims: []coop.Victim{{Extent: o.extent(0, 8), Chances: 1}}}))
	lacking := each(decodeReply(answer).Victims, func(v coop.Victim) coop.Extent { return v.Extent })
	if !slices.Equal(lacking, []coop.Extent{o.extent(0, 3), o.extent(5, 8)}) {
		t.Errorf("it lacks %v", lacking)
	}
}
