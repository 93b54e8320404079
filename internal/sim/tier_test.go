package sim

import (
	"testing"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func tiered(t *testing.T, policy, list string) Config {
	return Config{Policy: policy, CacheBytes: size.MiB, Devices: devices(t, list), Tier: &Tier{16 * size.MiB, 32 * size.KiB, model.SSD()}}
}

func TestATierThatHoldsTheDataReadsEachBlockOnce(t *testing.T) {
	for _, policy := range []string{"auto", "lru", Belady} {
		r := run(t, tiered(t, policy, "hdd"), generate(t, "uniform,size=8MiB,requests=50k"))
		// The first read times the device, and is not widened.
		if reads := r.Devices[0].Reads; reads < 256 || reads > 257 || r.TierWrittenBytes != 8*size.MiB || r.MeanLatencyUS > 100 {
			t.Errorf("under %s: %d reads, and %+v", policy, reads, r)
		}
	}
}

func TestTheTierGoesToTheDeviceThatWaitsMost(t *testing.T) {
	const three = "uniform,size=14MiB,request=32KiB,requests=60k+uniform,size=14MiB,request=32KiB+uniform,size=14MiB,request=32KiB"
	auto, lru := run(t, tiered(t, "auto", "ssd,nas,hdd"), generate(t, three)), run(t, tiered(t, "lru", "ssd,nas,hdd"), generate(t, three))
	if d := auto.Devices; d[0].TierResidentBytes != 0 || d[2].TierResidentBytes < 12*size.MiB || auto.ThroughputMBs < 1.5*lru.ThroughputMBs {
		t.Errorf("auto gives %.1f MiB/s and lru %.1f: %+v", auto.ThroughputMBs, lru.ThroughputMBs, d)
	}
}

func TestScansAndWritesDoNotStayInTheTier(t *testing.T) {
	if r := run(t, tiered(t, "auto", "hdd"), generate(t, "scan,requests=50k")); r.TierWrittenBytes > 17*size.MiB { // The memory of misses has a few false matches.
		t.Errorf("a scan wrote %d bytes to the tier", r.TierWrittenBytes)
	}
	r := run(t, tiered(t, "auto", "hdd"), generate(t, "uniform,size=8MiB,requests=9k/uniform,size=8MiB,requests=9k,writes=100%,dev=0,start=0"))
	if left := r.Devices[0].TierResidentBytes; left != 0 || r.TierWrittenBytes == 0 {
		t.Errorf("after writes to every block, the tier has %d of %d bytes", left, r.TierWrittenBytes)
	}
}
