package shadow

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestALedgerHoldsReadsAgainstTheKernelsCache(t *testing.T) {
	const memory, reads, latency = 64 << 20, 400_000, time.Millisecond
	for name, c := range map[string]struct {
		fileBytes int64
		waited    time.Duration
		want      float64 // latencies saved for each read
	}{
		"hits where the kernel would miss three in four": {4 * memory, 0, 0.75},
		"misses where it would miss as often":            {400 * memory, latency, 0},
		"misses where it would hit":                      {memory / 2, latency, -1},
		"hits where it would hit too":                    {memory / 2, 0, 0},
	} {
		source := Source{Reads: 1, ReadBytes: 4096, ReadTime: latency}
		ledger, random := NewKernel(func() int64 { return memory }, measured).NewLedger(func() Source { return source }), rand.New(rand.NewPCG(1, 2))
		var before time.Duration
		for range 2 { // The first round warms the model.
			before = ledger.Balance().Saved
			for range reads {
				ledger.Read(1, random.Int64N(c.fileBytes/4096)*4096, 4096, c.waited)
			}
		}
		if got := float64(ledger.Balance().Saved-before) / reads / float64(latency); math.Abs(got-c.want) > 0.05 {
			t.Errorf("%s: %.2f of a miss is saved for each read, want %.2f", name, got, c.want)
		}
	}
}

func TestALedgerChargesWritesThatTheKernelWouldBuffer(t *testing.T) {
	ledger := NewKernel(func() int64 { return 1 << 20 }, measured).NewLedger(func() Source { return Source{} })
	for range 3 {
		ledger.Write(1, 0, 100, time.Second, true)
	}
	ledger.Flush()
	ledger.Flush()
	if got, want := ledger.Balance(), (Balance{Saved: -2 * time.Second, WrittenBytes: 300, WriteLatency: time.Second}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestReadsFromAWarmTierArePricedOnceTheSourceIsTimed(t *testing.T) {
	const reads, fromTier, fromSource = 100, time.Millisecond, 9 * time.Millisecond
	source := Source{Tiered: true}
	ledger := NewKernel(func() int64 { return 1 << 20 }, measured).NewLedger(func() Source { return source })
	for i := range int64(reads) {
		ledger.Read(1, (1+2*i)*4096, 4096, fromTier)
	}
	if got, want := ledger.Balance(), (Balance{UnpricedReads: reads}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	source.Reads, source.ReadBytes, source.ReadTime = 1, 4096, fromSource
	ledger.Read(1, 1<<30, 4096, fromSource)
	if got, want := ledger.Balance(), (Balance{Saved: reads * (fromSource - fromTier)}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestReadAheadSavesWaitingOnlyIfItComesFromTheTier(t *testing.T) {
	const request, requests, perRequest = 128 << 10, 2000, 1280 * time.Microsecond
	for _, memory := range []int64{request * requests / 16, request * requests * 16} {
		for _, want := range []float64{0, 1} { // of the source's time
			source := Source{Reads: 1, ReadBytes: request, ReadTime: perRequest, Tiered: true}
			ledger := NewKernel(func() int64 { return memory }, measured).NewLedger(func() Source { return source })
			for i := range int64(requests) {
				if source.ReadAheadHits += request; want == 1 {
					source.TierBytes += request
				} else {
					source.Reads, source.ReadBytes, source.ReadTime = source.Reads+1, source.ReadBytes+request, source.ReadTime+perRequest
				}
				ledger.priced = time.Time{} // as if a second had passed
				var waited time.Duration
				if want == 0 && i%2 == 0 { // The reader catches up with the source.
					waited = 2 * perRequest
				}
				ledger.Read(1, i*request, request, waited)
			}
			if got := float64(ledger.Balance().Saved) / requests / float64(perRequest); math.Abs(got-want) > 0.1 {
				t.Errorf("with %d bytes of memory, %.2f of the source's time is saved, want %.0f", memory, got, want)
			}
		}
	}
}
