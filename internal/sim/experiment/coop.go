package experiment

import (
	"context"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/sim/workload"
)

// clusterCase is a cluster and its workload, to be run under several strategies.
type clusterCase struct {
	cluster.Config
	workload *cluster.Workload
}

// byStrategy holds one case's results.
type byStrategy map[string]cluster.Result

func (env Env) generateForNodes(ctx context.Context, description string, nodes int, pageBytes int64) (*cluster.Workload, error) {
	source, err := workload.New(description, workload.Options{PageSize: pageBytes, Seed: env.Seed, Nodes: nodes})
	if err != nil {
		return nil, err
	}
	return cluster.Load(ctx, source, nodes)
}

// compareStrategies runs every case under every strategy.
func (env Env) compareStrategies(ctx context.Context, cases []clusterCase, strategies []string) ([]byStrategy, error) {
	flat := make([]cluster.Result, len(cases)*len(strategies))
	err := env.each(ctx, len(flat), func(i int) (err error) {
		c := cases[i/len(strategies)]
		c.Strategy, c.Seed = strategies[i%len(strategies)], env.Seed
		flat[i], err = cluster.Run(ctx, c.Config, c.workload)
		return err
	})
	if err != nil {
		return nil, err
	}
	results := make([]byStrategy, len(cases))
	for i := range results {
		results[i] = byStrategy{}
		for j, name := range strategies {
			results[i][name] = flat[i*len(strategies)+j]
		}
	}
	return results, nil
}

// strategySeries returns a series for each strategy, with a point for each case.
func strategySeries(strategies []string, x []float64, results []byStrategy, y func(cluster.Result) float64) []report.Series {
	series := make([]report.Series, len(strategies))
	for i, name := range strategies {
		series[i] = report.Series{Name: name, X: x}
		for _, r := range results {
			series[i].Y = append(series[i].Y, y(r[name]))
		}
	}
	return series
}

func percentText(fraction float64) string { return report.Format(report.Percent(fraction)) }
