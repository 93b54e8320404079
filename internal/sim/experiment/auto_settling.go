package experiment

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
)

const (
	// Throughput has settled once it is within settledShare of its steady state,
	// over the next settlingSpan epochs. One epoch alone is too noisy to tell.
	settledShare = 0.9
	settlingSpan = 8
	// allowedEpochs is how long settling may take, unless just reading the new pages
	// takes longer.
	allowedEpochs = 20
	// minSpeedUp is what auto must reach over LRU soon after a cold start.
	minSpeedUp = 2.8
)

// A slowdown is a scenario whose first device is four times slower during the
// second period.
type slowdown struct {
	autoScenario
	period time.Duration
}

var slowdowns = []slowdown{
	{autoScenario{
		name: "two devices swap places", devices: "2ms,4ms", pages: 4096, clients: 1,
		generator: "uniform,pages=3500,requests=700k+uniform,pages=3500",
	}, 100 * time.Second},
	{autoScenario{
		name: "one of four, Zipf", devices: "4xnas", pages: 8192, clients: 8,
		generator: "zipf,pages=10k,s=0.8,requests=900k+zipf,pages=10k,s=0.8+zipf,pages=10k,s=0.8+zipf,pages=10k,s=0.8",
	}, 20 * time.Second},
	{autoScenario{
		name: "one disk of 16, trace 2", devices: "16xibm9lzx", pages: paperPages, clients: 16, striped: true,
		generator: "trace2,requests=350k",
	}, 150 * time.Second},
}

// A settling describes how the cache adapted to one change of speed.
type settling struct {
	first, steady float64 // requests a second
	epochs        uint64  // until throughput had settled
	reading       uint64  // epochs until the partitions that grew had missed as many pages as they gained
}

func requestRate(from, to sim.Sample) float64 {
	return float64(to.Requests-from.Requests) / (to.At - from.At).Seconds()
}

// steadyRate is over the second half of a period's samples.
func steadyRate(samples []sim.Sample) float64 {
	return requestRate(samples[len(samples)/2], samples[len(samples)-1])
}

// measureSettling examines the samples from one change of speed to the next.
// unchanged are the samples of a cache whose device always had the new speed.
// Without them, a cache that is stuck at the old split would look settled.
func measureSettling(samples, unchanged []sim.Sample, pageBytes int64) (s settling) {
	start, late := samples[0], samples[len(samples)/2:]
	rateAfter := func(i int) float64 {
		end := i + 1
		for end < len(samples)-1 && samples[end].Epochs < samples[i].Epochs+settlingSpan {
			end++
		}
		return requestRate(samples[i], samples[end])
	}
	s.first, s.steady = rateAfter(0), max(steadyRate(samples), steadyRate(unchanged))
	at := 0
	for at < len(samples)-2 && rateAfter(at) < settledShare*s.steady {
		at++
	}
	s.epochs = samples[at].Epochs - start.Epochs

	for device, before := range start.Partitions {
		var held int64
		for _, sample := range late {
			held += sample.Partitions[device].ResidentBytes
		}
		gained := (held/int64(len(late)) - before.ResidentBytes) / pageBytes
		read := slices.IndexFunc(samples, func(sample sim.Sample) bool {
			return sample.DeviceMisses[device]-start.DeviceMisses[device] >= gained
		})
		s.reading = max(s.reading, samples[max(read, 0)].Epochs-start.Epochs)
	}
	return s
}

// run returns how auto settled after the device slowed, and after it recovered.
func (s slowdown) run(ctx context.Context, seed uint64) (after [2]settling, err error) {
	const samplesPerPeriod = 2000
	t, err := s.prepare("", seed)
	if err != nil {
		return after, err
	}
	t.config.SampleEvery = s.period / samplesPerPeriod
	// periods runs with the device slow in period number slow, and returns each period's
	// samples. There must be at least n periods.
	periods := func(slow, n int) (samples [][]sim.Sample, err error) {
		from := time.Duration(slow) * s.period
		t.config.Faults = []sim.Fault{{From: from, Until: from + s.period, Rule: model.Rule{Fault: model.Fault{Slow: 4}}}}
		result, err := t.run(ctx, "auto")
		if err == nil && len(result.Timeline) < n*samplesPerPeriod {
			err = fmt.Errorf("%s: the trace ended after %.0f s, too soon to see a recovery", s.name, result.Seconds)
		}
		return slices.Collect(slices.Chunk(result.Timeline, samplesPerPeriod)), err
	}
	changing, err := periods(1, 3)
	if err != nil {
		return after, err
	}
	t.requests = t.requests[:len(t.requests)/2]
	slowFromStart, err := periods(0, 1)
	if err != nil {
		return after, err
	}
	return [2]settling{measureSettling(changing[1], slowFromStart[0], t.config.PageBytes), measureSettling(changing[2], changing[0], t.config.PageBytes)}, nil
}

func (r *Result) addRecoveries(ctx context.Context, env Env) error {
	cases := slowdowns
	if env.Quick {
		cases = cases[:1]
	}
	settlings := make([][2]settling, len(cases))
	err := env.each(ctx, len(cases), func(i int) (err error) {
		settlings[i], err = cases[i].run(ctx, env.Seed)
		return err
	})
	if err != nil {
		return err
	}
	table := report.Table{Name: "recovery", Title: "A device slows fourfold, and recovers", Columns: []string{
		"scenario", "change", "first requests/s", "steady requests/s", "epochs to 90%", "epochs to read the pages",
	}}
	inTime := 0
	for i, c := range cases {
		for j, change := range []string{"slows", "recovers"} {
			s := settlings[i][j]
			table.Add(c.name, change, s.first, s.steady, s.epochs, s.reading)
			if s.epochs <= max(allowedEpochs, s.reading) {
				inTime++
			}
		}
	}
	r.Tables = append(r.Tables, table)
	r.Checks = append(r.Checks, Check{
		Claim: "changes that settle in 20 epochs, or once the pages are read",
		Paper: fmt.Sprint(len(table.Rows)), Ours: fmt.Sprint(inTime), Holds: inTime == len(table.Rows),
	})
	return nil
}

// addColdStarts measures reads a second just after a warm-up, for a fifth as
// long as the warm-up.
func (r *Result) addColdStarts(ctx context.Context, env Env) error {
	table := report.Table{Name: "cold", Title: "Reads a second after a cold start", Columns: []string{"scenario", "after", "lru", "auto", "auto/lru"}}
	for i, warmUp := range []time.Duration{30 * time.Second, 6 * time.Second} {
		t, err := loopDeviceScenarios[i].prepare("", env.Seed)
		if err != nil {
			return err
		}
		t.config.SampleEvery = warmUp / 5
		var rates [2]float64
		for j, policy := range []string{"lru", "auto"} {
			result, err := t.run(ctx, policy)
			if err != nil {
				return err
			}
			rates[j] = result.Timeline[5].RequestsPerSecond
		}
		speedUp := rates[1] / rates[0]
		table.Add(t.name, warmUp, rates[0], rates[1], speedUp)
		r.Checks = append(r.Checks, Check{
			Claim: fmt.Sprintf("auto/lru %v after a cold start: %s", warmUp, t.name),
			Paper: fmt.Sprintf("at least %.1f", minSpeedUp), Ours: fmt.Sprintf("%.2f", speedUp), Holds: speedUp >= minSpeedUp,
		})
	}
	r.Tables = append(r.Tables, table)
	return nil
}
