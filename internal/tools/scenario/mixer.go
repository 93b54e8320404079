package scenario

import (
	"math/rand/v2"
	"sort"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/trace"
)

// A mixer draws requests from the loads of the moment. It is not safe for
// concurrent use, and its time must not step back.
type mixer struct {
	loads   []Load
	sources []trace.Source
	rand    *rand.Rand
	batch   [1]trace.Request

	// phases starts with the present one, in which active holds each running
	// load, and upTo the sum of the shares as far as it.
	phases []Span
	active []int
	upTo   []float64
}

func newMixer(s *Scenario) (*mixer, error) {
	m := &mixer{loads: s.Loads, rand: rand.New(rand.NewPCG(s.Seed, 0x6d6978)), phases: s.phases()}
	for i, l := range s.Loads {
		source, err := workload.New(l.generator, workload.Options{Seed: policy.Key(s.Seed, int64(i))})
		if err != nil {
			return nil, err
		}
		m.sources = append(m.sources, source)
	}
	m.enterPhase()
	return m, nil
}

func (m *mixer) enterPhase() {
	m.active, m.upTo = m.active[:0], m.upTo[:0]
	shares := 0.0
	for i, l := range m.loads {
		if l.covers(m.phases[0].From) {
			shares += l.Share
			m.active, m.upTo = append(m.active, i), append(m.upTo, shares)
		}
	}
}

// next returns a request, or else the time until which there is none.
func (m *mixer) next(now time.Duration) (r trace.Request, idleUntil time.Duration, err error) {
	for now >= m.phases[0].Until && len(m.phases) > 1 {
		m.phases = m.phases[1:]
		m.enterPhase()
	}
	if len(m.active) == 0 {
		return r, m.phases[0].Until, nil
	}
	load := m.active[sort.SearchFloat64s(m.upTo, m.rand.Float64()*m.upTo[len(m.upTo)-1])]
	_, err = m.sources[load].Read(m.batch[:])
	r = m.batch[0]
	r.Device = uint32(m.loads[load].Device)
	return r, 0, err
}
