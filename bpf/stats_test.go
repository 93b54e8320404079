package bpf

import (
	"testing"
	"time"
)

func TestQuantilesOfADifference(t *testing.T) {
	var before, after probeDirection
	before.Buckets[40], after.Buckets[40] = 1000, 1090
	after.Buckets[96] = 10
	recent := Stats{Reads: totalsOf(&after)}.Sub(Stats{Reads: totalsOf(&before)}).Reads
	if recent.Count != 100 {
		t.Errorf("%d requests, want 100", recent.Count)
	}
	for q, want := range map[float64]time.Duration{0: 16384, 0.45: 17408, 0.95: 2228224, 1: 2359296} {
		if got := recent.Latency.Quantile(q); got != want {
			t.Errorf("quantile %v is %d ns, want %d", q, got, want)
		}
	}
	if idle := (Totals{}); idle.Mean() != 0 || idle.Latency.Quantile(0.5) != 0 {
		t.Error("an idle disk has a latency")
	}
}
