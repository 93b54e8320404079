package sim

import (
	"math"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/trace"
)

func TestQueueingIsNotTakenForSlowness(t *testing.T) {
	const service, burst = 5 * time.Millisecond, 8
	for _, channels := range []int{1, 2, burst} {
		var timings Timings
		for i := range 100 * burst {
			// Each burst arrives within a moment, and the device is idle between them.
			timings.Add(&trace.Request{Time: time.Duration(i/burst)*time.Second + time.Duration(i%burst), Latency: time.Duration(i%burst/channels+1) * service})
		}
		s, _ := timings.Speed()
		if perSecond, want := float64(s.Channels)/s.Read.Seconds(), float64(channels)/service.Seconds(); math.Abs(perSecond/want-1) > 0.3 || s.Read > service*4/3 {
			t.Errorf("%d channels of %v are taken for %d of %v", channels, service, s.Channels, s.Read)
		}
	}
}

func TestRecordedLatenciesStandInForModelsThatWereNotGiven(t *testing.T) {
	const table = `time_ms,device,op,offset,size,latency_us
0,fast,read,0,4096,100
100,slow,read,0,4096,20000
200,slow,read,8192,4096,40000
300,untimed,read,0,4096,
`
	for assumed, want := range map[bool][]float64{true: {100, 30_000, 8000}, false: {8000, 8000, 8000}} {
		plan := Plan{Policies: []string{"lru"}, Sizes: []CacheSize{{Bytes: 1 << 20}}, Models: []model.Model{model.HDD()}, ModelsAssumed: assumed}
		outcome, err := Simulate(t.Context(), plan, piped(t, table))
		if err != nil || outcome.Trace.Requests != 4 {
			t.Fatalf("%d requests: %v", outcome.Trace.Requests, err)
		}
		for i, d := range outcome.Results[0].Devices {
			near(t, d.Name+"'s latency", d.MeanWaitUS, want[i], 0.01)
		}
	}
}

func TestADaemonsReadAheadCountsAsSeveralReads(t *testing.T) {
	origin := trace.OriginReads{Count: 10, Bytes: 40 * 4096, Waited: 80 * time.Millisecond}
	if s, ok := DaemonSpeed(origin, 4096, 1); !ok || s.Read != 2*time.Millisecond {
		t.Errorf("the speed is %+v", s)
	}
}
