package experiment

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
)

// randomScenario draws a mix of two to five devices. Random mixes show whether
// auto does well beyond the cases that it was designed on. In one of three, every
// working set is replaced several times.
func randomScenario(seed uint64) autoScenario {
	random := rand.New(rand.NewPCG(seed, 0x6d6978))
	between := func(low, high float64) float64 { return low * math.Pow(high/low, random.Float64()) }
	choose := func(from ...string) string { return from[random.IntN(len(from))] }

	s := autoScenario{name: fmt.Sprint("random mix ", seed), pages: int64(between(1000, 6000)), clients: 1 << (2 * random.IntN(3))}
	var models, terms []string
	var shares, pagesRead float64
	for range 2 + random.IntN(4) {
		models = append(models, choose("ssd", "ssd", "hdd", "hdd", "nas", "nas", "500us:2", "20ms:8"))
		pattern := choose("uniform", "uniform", "zipf", "zipf", "zipf", "hotcold", "loop", "scan")
		share, length := between(1, 20), 1<<(2*random.IntN(3)*random.IntN(2))
		term := fmt.Sprintf("%s,share=%.1f,request=%dKiB", pattern, share, 4*length)
		if pattern != "scan" {
			term += fmt.Sprintf(",pages=%.0f", between(0.2, 6)*float64(s.pages))
		}
		if pattern == "zipf" {
			term += fmt.Sprintf(",s=%.2f", between(0.6, 1.2))
		}
		terms = append(terms, term+choose("", "", "", "", "", ",writes=0.2"))
		shares, pagesRead = shares+share, pagesRead+share*float64(length)
	}
	const cachefuls = 100 // The trace accesses this many times the cache's pages.
	s.devices = strings.Join(models, ",")
	phases := make([]string, 1)
	if seed%3 == 2 {
		phases, s.name = make([]string, 5+random.IntN(16)), s.name+", shifting"
	}
	for i := range phases {
		start := fmt.Sprintf(",start=%dG", 16*i)
		phases[i] = fmt.Sprintf("%s%s,requests=%.0f", strings.Join(terms, start+"+"), start, cachefuls*float64(s.pages)*shares/pagesRead/float64(len(phases)))
	}
	s.generator = strings.Join(phases, "/")
	return s
}
