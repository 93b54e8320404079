package experiment

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() { register(Experiment{"fig9", "Figure 9: a web server", figure9}) }

// maxWebRequests is how much of a log the experiment holds in memory.
const maxWebRequests = 2_000_000

// webLogFiles returns the log that the user named, or else the public one.
func webLogFiles(env Env) []string {
	if len(env.WebLog) > 0 || env.Traces == "" {
		return env.WebLog
	}
	var paths []string
	entries, _ := os.ReadDir(env.Traces) // An unreadable directory is treated as having no log.
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), "calgary") {
			paths = append(paths, filepath.Join(env.Traces, entry.Name()))
		}
	}
	return paths
}

func readWebLog(paths []string) (log trace.List, notes []string, err error) {
	reader, err := trace.Open(paths, trace.Options{PageSize: arrayBlock, SkipBadLines: true})
	if err != nil {
		return nil, nil, err
	}
	defer reader.Close()
	batch := make([]trace.Request, 1000)
	for len(log) < maxWebRequests {
		n, err := reader.Read(batch)
		if errors.Is(err, io.EOF) {
			return log, reader.Info().Warnings, nil
		} else if err != nil {
			return nil, nil, err
		}
		log = append(log, batch[:n]...)
	}
	return log, append(reader.Info().Warnings, "Only the start of the log is used."), nil
}

// layOut puts the objects on one volume in the order of first access, as the
// paper does. It returns the volume's size.
func layOut(r trace.List) (volume int64) {
	type object struct {
		device uint32
		number uint64
	}
	lengths, starts := map[object]int64{}, map[object]int64{}
	for _, request := range r {
		o := object{request.Device, request.Object}
		lengths[o] = max(lengths[o], request.Offset+request.Length)
	}
	for i := range r {
		o := object{r[i].Device, r[i].Object}
		if _, placed := starts[o]; !placed {
			starts[o] = volume
			volume += (lengths[o] + arrayBlock - 1) / arrayBlock * arrayBlock
		}
		r[i].Device, r[i].Object, r[i].Offset = 0, 0, starts[o]+r[i].Offset
	}
	return volume
}

// halfHitCache returns about the smallest cache in which LRU hits half the
// time, which is how the paper chose its 10 MB.
func halfHitCache(ctx context.Context, env Env, log trace.List, volume int64) (bytes int64, err error) {
	var sizes []int64
	for pages := 16.0 * arrayDisks; len(sizes) == 0 || pages <= float64(min(volume/arrayBlock, 1<<22)); pages *= math.Sqrt2 {
		sizes = append(sizes, int64(pages)*arrayBlock)
	}
	i := sort.Search(len(sizes)-1, func(i int) bool {
		cfg, source := arrayConfig(env, "lru", 0, 0), log
		cfg.CacheBytes = sizes[i]
		result, runErr := sim.Run(ctx, cfg, &source)
		if runErr != nil {
			err = runErr
		}
		return result.HitRatio >= 0.5
	})
	return sizes[i], err
}

func figure9(ctx context.Context, env Env) (Result, error) {
	paths := webLogFiles(env)
	if len(paths) == 0 {
		return Result{Notes: []string{"Not run: the paper's trace is not included, so name a web server's log with --web-log."}}, nil
	}
	log, notes, err := readWebLog(paths)
	if err != nil {
		return Result{}, err
	}
	volume := layOut(log)
	cache, err := halfHitCache(ctx, env, log, volume)
	if err != nil {
		return Result{}, err
	}
	webPanel := func(name, title string, policies ...string) *panel {
		p := agePanel(env, synthetic{name: name, title: title}, policies...)
		p.open = func(string) (trace.Source, error) { return new(log), nil }
		p.config = func(name string, age float64) sim.Config {
			cfg := arrayConfig(env, name, 1, age)
			cfg.CacheBytes = cache
			return cfg
		}
		if env.Quick {
			p.xs = []float64{0, 4, oldestAge}
		}
		return p
	}
	lru := webPanel("lru", "Web log, LRU family", "lru", "eager-lru", "lazy-lru", "landlord", highIncrementLRU)
	clock := webPanel("clock", "Web log, Clock family", andDefault("clock", "lazy-clock")...)
	if err := measurePanels(ctx, env, lru, clock); err != nil {
		return Result{}, err
	}
	loss := func(p *panel, name string, age float64, paper report.Percent) Check {
		ours := report.Percent(1 - p.at(name, age)/p.at(name, 0))
		claim := fmt.Sprintf("%s's loss from age 0 to %g", name, age)
		return Check{claim, fmt.Sprintf("%.0f%%", 100*paper), report.Format(ours), math.Abs(float64(ours-paper)) <= 0.15}
	}
	result := figureOf(env, []Check{
		loss(lru, "lru", 4, 0.30), loss(lru, "lru", oldestAge, 0.90),
		loss(lru, "lazy-lru", oldestAge, 0.15), loss(lru, "eager-lru", oldestAge, 0.38), loss(lru, "landlord", oldestAge, 0.45),
		loss(clock, "lazy-clock", oldestAge, 0.40),
	}, lru, clock)
	result.Notes = slices.Concat([]string{fmt.Sprintf("%s requests over %s, with a cache of %s, in which lru hits %s. The paper used another trace.",
		report.Format(len(log)), size.Format(volume), size.Format(cache), report.Format(report.Percent(lru.results["lru"][0].HitRatio)))}, notes, result.Notes)
	return result, nil
}
