package coop

import (
	"math/rand/v2"
	"testing"
)

func TestNFSCCForwardsInTurn(t *testing.T) {
	c := homed(t, "nfs-cc", 4, 1)
	for id := range NodeID(3) {
		c.readEach(id+1, 0)
	}
	clear(c.served)
	for range 6 {
		c.readEach(4, 0, 1)
	}
	if c.served[1] != 2 || c.served[2] != 2 || c.served[3] != 2 {
		t.Errorf("served %v, want two pages each", c.served)
	}
}

func TestAutosHomeSendsAPageOnce(t *testing.T) {
	c := homed(t, "auto", 2, 4)
	c.readEach(1, 0)
	home := c.nodes[c.nodes[1].device(0).home]
	home.cache.size, home.cache.pages = 1, []Page{{}}
	home.Filled(c.now, pages(0, 1))
	clear(c.served)
	c.readEach(2, 0)
	if c.served[1] != 1 {
		t.Errorf("served %v, want the first reader to supply the second", c.served)
	}
}

func TestAReaderWaitsForAFillInFlight(t *testing.T) {
	c := homed(t, "nfs-cc", 2, 4)
	ask := func(call Call) Reply { return c.nodes[call.To].Handle(0, call.Request) }
	first := c.nodes[1].Miss(0, pages(0, 2))[0]
	if got := ask(first).Parts[0].Verdict; got != Uncached {
		t.Fatalf("the first reader's verdict is %d", got)
	}
	lookup := c.nodes[2].Miss(0, pages(0, 2))[0]
	fetch := c.nodes[2].Resume(0, lookup, ask(lookup))[0]
	if got := ask(fetch).Parts[0].Verdict; fetch.To != 1 || got != Await {
		t.Errorf("the second reader asked node %d, with the verdict %d", fetch.To, got)
	}

	// A later read of the same pages might be waiting for the asker.
	c.nodes[1].Filled(0, pages(0, 2))
	c.nodes[1].Miss(0, pages(0, 2))
	if got := ask(fetch).Parts[0].Verdict; got != Missing {
		t.Errorf("the verdict during a later read is %d", got)
	}
}

func TestDiscardNoticesGoInBatches(t *testing.T) {
	c := homed(t, "nfs-cc", 1, 1)
	for index := range int64(noticeBatch) {
		c.readEach(1, index)
	}
	if copies, _ := c.nodes[9].DirectorySize(); c.sent[Notice] != 0 || copies != noticeBatch {
		t.Fatalf("%d notices before the queue is full, and %d copies listed", c.sent[Notice], copies)
	}
	c.readEach(1, noticeBatch)
	if copies, _ := c.nodes[9].DirectorySize(); c.sent[Notice] != 1 || copies != 1 {
		t.Errorf("%d notices for a full queue, and %d copies listed", c.sent[Notice], copies)
	}
}

func TestAWrongReferralBringsTheNoticesAtOnce(t *testing.T) {
	for strategy, wrong := range map[string]int{"nfs-cc": 1, "nfs-cc-silent": 3} {
		c := homed(t, strategy, 2, 1)
		c.readEach(1, 0, 1, 2, 3)
		c.readEach(2, 0, 1, 2)
		c.expectReads(7, 0)
		if c.sent[Fetch] != wrong {
			t.Errorf("%s: %d wrong referrals, want %d", strategy, c.sent[Fetch], wrong)
		}
	}
}

func TestVersionsNeverMix(t *testing.T) {
	for _, name := range LiveNames() {
		c := homed(t, name, 2, 4)
		c.read(1, Extent{Object{Version: 1}, 0, 2})
		c.read(2, Extent{Object{Version: 2}, 0, 2})
		c.expectReads(4, 0)
	}
}

func TestTheMissTableFindsADeadHolder(t *testing.T) {
	c := homed(t, "nfs-cc", 2, 20)
	c.read(1, pages(0, 10))
	c.nodes[1].down = true
	c.readEach(2, 0, 1, 2, 3, 4, 5, 6, 7)
	c.expectReads(18, 0)
	if copies, _ := c.nodes[9].DirectorySize(); c.sent[Fetch] != unansweredLimit || c.sent[Ping] != 1 || copies != 8 {
		t.Errorf("sent %v, and %d copies are listed", c.sent, copies)
	}
}

func TestABoundedDirectoryForgetsTheOldest(t *testing.T) {
	c := homed(t, "nfs-cc", 2, 10)
	c.nodes[9].directory.limit = 4
	c.readEach(1, 0, 1, 2, 3, 4, 5)
	c.readEach(2, 5)
	c.expectReads(6, 1)
	c.readEach(2, 0)
	c.expectReads(7, 1)
}

func TestTheDirectoryIsRebuiltWhenItsKeeperGoes(t *testing.T) {
	c := newFakeCluster(t, "greedy", 4, 1000)
	all := pages(0, 12*StripePages)
	c.read(1, all)
	c.nodes[4].down = true
	c.setMembers(1, 2, 3)
	c.read(2, all)
	c.expectReads(all.Count, all.Count)
}

func TestTheWealthVectorNamesTheRichest(t *testing.T) {
	random, d := rand.New(rand.NewPCG(3, 4)), directory{limit: 150}
	for range 5000 {
		p, id := Page{Index: random.Int64N(12)}, NodeID(random.IntN(40)+1)
		if random.IntN(3) == 0 {
			d.unlist(p, id)
		} else {
			d.list(p, Holder{Node: id})
		}
		most, copies := 0, 0
		for s := range d.all() {
			most, copies = max(most, len(d.at(s).holders)), copies+len(d.at(s).holders)
		}
		if s := d.mostCopied(); copies != d.copies || (s == 0) != (most < 2) || s != 0 && len(d.at(s).holders) != most {
			t.Fatalf("the richest is row %d of a directory with %d copies; the most holders are %d, of %d", s, d.copies, most, copies)
		}
	}
}
