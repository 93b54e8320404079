package coop

import "testing"

func TestARepeatedMissGoesToItsLastSupplier(t *testing.T) {
	strategy, _ := Parse("auto")
	n := New(Config{Self: 1, Strategy: strategy, Cache: &fakeCache{}, Jittery: true})
	n.SetMembers(NewMembers([]NodeID{2, 3}))
	e := pages(0, 4)
	answer := func(call Call, verdict Verdict, holder NodeID) []Call {
		return n.Resume(0, call, Reply{From: call.To, Parts: []Part{{Extent: e, Verdict: verdict, Holders: [2]Holder{{Node: holder}}}}})
	}
	expect := func(calls []Call, kind Kind) Call {
		t.Helper()
		if len(calls) != 1 || calls[0].Kind != kind {
			t.Fatalf("the calls are %+v, want one of kind %d", calls, kind)
		}
		return calls[0]
	}
	answer(expect(answer(expect(n.Miss(0, e), Lookup), Refer, 3), Fetch), Supply, 0)
	n.Filled(0, e)

	direct := expect(n.Miss(0, e), Fetch)
	if direct.To != 3 {
		t.Errorf("it asked node %d", direct.To)
	}
	expect(answer(expect(answer(direct, Missing, 0), Lookup), Uncached, 0), Origin)
	n.Filled(0, e)
	expect(n.Miss(0, e), Lookup)
}
