package advise

import (
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

func TestGainsAreOverTheRecordedKernelWithoutTheRecorder(t *testing.T) {
	gains := func(heldBytes, recorderBytes int64) (steer, memory float64) {
		r := mixedDisks()
		r.heldBytes, r.host.RecorderBytes = heldBytes, recorderBytes
		a := advised(t, r.write(t), Options{Overhead: DefaultOverhead, CacheBytes: 64 * size.KiB})
		return a.choice(Steer).Speedup, a.choice(Memory).Speedup
	}
	// With 4 MiB of its 5, the kernel misses four reads in eight, and not three.
	usual, _ := gains(0, 0)
	if steer, memory := gains(4*size.MiB, 0); !near(steer, usual*4/3, 0.1) || memory > worthwhile {
		t.Errorf("a kernel that wastes memory: %.2f steered against %.2f, and %.2f with a little more", steer, usual, memory)
	}
	if steer, _ := gains(4*size.MiB, size.MiB); !near(steer, usual, 0.1) {
		t.Errorf("a recorder that takes memory: %.2f steered against %.2f", steer, usual)
	}
}

func TestAPaceLeavesOutTheWaitsAndTheSlowStart(t *testing.T) {
	var p pace
	for i, now := 0, time.Duration(0); i < 12800; i++ {
		if now += 50 * time.Microsecond; i < 6400 && i%10 == 0 {
			now += time.Millisecond
		}
		p.add(now)
	}
	if gap, later := p.meanGap(640), p.laterShare(); !near(gap, 50_000, 0.04) || !near(later, 0.5, 0.02) {
		t.Errorf("the gap is %.0f ns, and the later half takes %.2f", gap, later)
	}
}
