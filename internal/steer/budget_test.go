package steer

import (
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

func TestTheBudgetConcedesOnlyWhatTheKernelDefends(t *testing.T) {
	const room, unknown = 400 * size.MiB, 100 * size.MiB
	var b budget
	pass := func(seconds int, lost int64) int64 {
		for range seconds {
			b.learn(traffic{interval: time.Second, lost: lost, unknown: unknown})
			b.measure(room, room, 0, 0)
		}
		return b.bytes + b.headroom
	}
	if got := pass(10, 0); got != room {
		t.Errorf("claims %s while the kernel evicts only what is unknown, want all", size.Format(got))
	}
	if got := pass(20, 50*size.MiB); got != room-unknown {
		t.Errorf("claims %s while the kernel evicts wanted pages, want all but the unknown", size.Format(got))
	}
	if got := pass(300, 0); got < room-unknown/10 {
		t.Errorf("claims only %s long after the last loss", size.Format(got))
	}
}

func TestTheHeadroomFollowsASurgeAndSparesProtectedPages(t *testing.T) {
	const room, protected = 128 * size.MiB, 88 * size.MiB
	var b budget
	if b.measure(room, room, protected, 0); b.headroom != leastHeadroom {
		t.Errorf("an idle cache keeps %s free", size.Format(b.headroom))
	}
	if !b.noteInflow(40*size.MiB, 10*time.Millisecond) {
		t.Error("4 GB/s is not taken for a surge")
	}
	if b.measure(room, room, protected, 0); b.headroom != 30*size.MiB {
		t.Errorf("keeps %s free, want three quarters of what is not protected", size.Format(b.headroom))
	}
	b.noteInflow(0, time.Minute)
	if b.measure(room, room, protected, 0); b.headroom != leastHeadroom {
		t.Errorf("keeps %s free a minute later", size.Format(b.headroom))
	}
}

func TestAPriceFallsOnAFewFastReads(t *testing.T) {
	var p price
	var total requests
	read := func(count uint64, each time.Duration) {
		total = requests{count: total.count + count, total: total.total + time.Duration(count)*each}
		p.update(total, total.count)
	}
	read(1000, 20*time.Millisecond)
	for range 100 {
		read(0, 0)
	}
	if got := p.cost().Round(time.Microsecond); got != 20*time.Millisecond {
		t.Errorf("a device that is not read costs %v, want what it did", got)
	}
	for range 3 {
		read(1, time.Millisecond)
	}
	if got := p.cost(); got > 4*time.Millisecond {
		t.Errorf("costs %v after three reads of 1 ms", got)
	}
}

func TestASlowMomentDoesNotMakeASlowDevice(t *testing.T) {
	const fast, slow = 100 * time.Microsecond, 5 * time.Millisecond
	var p price
	var total requests
	pass := func(intervals int, each time.Duration) time.Duration {
		for range intervals {
			total = requests{count: total.count + 100, total: total.total + 100*each}
			p.update(total, total.count)
		}
		return p.usual().Round(time.Microsecond)
	}
	if p.assume(requests{count: 1000, total: 1000 * slow}); p.usual() != 0 {
		t.Errorf("a read usually takes %v before any was measured", p.usual())
	}
	pass(20, fast)
	if got := pass(3, slow); got != fast {
		t.Errorf("a read usually takes %v after a slow moment, want %v", got, fast)
	}
	if got := pass(10, slow); got < slow/2 {
		t.Errorf("a read usually takes %v after a lasting slowdown to %v", got, slow)
	}
}
