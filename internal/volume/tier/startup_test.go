package tier

import (
	"log/slog"
	"runtime"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// writeFullIndex leaves in a directory the index file of a full tier. Start-up
// reads nothing else, so the data file stays empty.
func writeFullIndex(b *testing.B, config Config) (capacity int64) {
	t, err := Open(config)
	must(b, err)
	defer t.Close()
	testenv.Eventually(b, "the index to load", func() bool { return t.Status().State != StateLoading })
	share := t.AddDirectory("full", "/full", nil).share
	t.mu.Lock()
	defer t.mu.Unlock()
	t.free = nil
	for s := slot(1); t.pool.Free() > 0; s++ {
		e := entry{position: hash("", uint64(s)), share: uint16(share.partition), flags: live}
		e.frame, _ = t.takeFrame(share, e.position, 0, 0)
		t.link(s, e)
		t.dirty[t.segmentOf(s)] = struct{}{}
	}
	return int64(len(t.slotOf)) * t.blockSize
}

// BenchmarkTierStartUp opens a full tier whose index is not in the kernel's cache.
func BenchmarkTierStartUp(b *testing.B) {
	for _, bytes := range []int64{2 * size.GiB, 20 * size.GiB} {
		b.Run(size.Format(bytes), func(b *testing.B) {
			config := Config{Dir: b.TempDir(), Size: bytes, PageSize: page, Log: slog.New(slog.DiscardHandler)}
			capacity := writeFullIndex(b, config)
			testenv.Run(b, "dd", "if="+config.Dir+"/"+indexName, "iflag=nocache", "count=0", "status=none")
			before, start := liveHeap(), time.Now()
			t, err := Open(config)
			must(b, err)
			defer t.Close()
			serving := time.Since(start)
			for t.Status().State == StateLoading {
				time.Sleep(time.Millisecond)
			}
			loaded, memory := time.Since(start), liveHeap()-before
			if used := t.Status().Used; used != capacity {
				b.Errorf("%d of %d bytes came back", used, capacity)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(serving.Seconds()*1e3, "ms-to-serve")
			b.ReportMetric(loaded.Seconds()*1e3, "ms-to-load")
			b.ReportMetric(float64(memory)/size.MiB, "MiB-index")
			b.ReportMetric(100*float64(memory)/float64(bytes), "%-of-tier")
		})
	}
}
