package experiment

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() {
	register(Experiment{Name: "ccm", Title: "A web log on 4 and 8 nodes: CCM against L2S (Figures 4 and 6 of the CCM paper)", Run: runCCM})
}

// webCluster has the costs of the paper's Table 1.
func webCluster(cacheBytes int64) cluster.Config {
	return cluster.Config{
		CacheBytes: cacheBytes, PageBytes: 8 * size.KiB, Clients: 16, Layout: cluster.Local, Devices: []model.Model{model.HDD()},
		Hardware: cluster.Hardware{
			LinkRate: 128e6, OriginLinkRate: 128e6, Latency: 6800 * time.Nanosecond, Relayed: true,
			RequestCPU: 200 * time.Microsecond, CopyRate: 11.5e6, MessageCPU: 20 * time.Microsecond,
			FileDisk: &cluster.FileDisk{Seek: 18800 * time.Microsecond, Rate: 3e6, ChunkBytes: 64 * size.KiB},
		},
	}
}

func runCCM(ctx context.Context, env Env) (Result, error) {
	paths := env.WebLog
	if len(paths) == 0 && env.Traces != "" {
		paths, _ = filepath.Glob(filepath.Join(env.Traces, "calgary*"))
	}
	if len(paths) == 0 {
		return Result{Notes: []string{"Skipped: it needs a web server's log. Give --web-log FILE, or --traces DIR with the Calgary log as calgary*."}}, nil
	}
	var result Result
	for _, nodes := range []int{4, 8} {
		if err := ccmOnNodes(ctx, env, paths, nodes, &result); err != nil {
			return Result{}, err
		}
	}
	return result, nil
}

func ccmOnNodes(ctx context.Context, env Env, paths []string, nodes int, result *Result) error {
	log, err := trace.Open(paths, trace.Options{SkipBadLines: true})
	if err != nil {
		return err
	}
	defer log.Close()
	w, err := cluster.Load(ctx, log, nodes)
	if err != nil {
		return err
	}
	w.DealInTurn()
	sizes, strategies := []float64{2, 4, 8, 16, 32, 64, 128}, []string{"l2s", "ccm", "ccm-ds", "ccm-basic", "auto"}
	if env.Quick {
		sizes, strategies = []float64{8}, []string{"l2s", "ccm", "ccm-basic"}
	}
	var cases []clusterCase
	for _, megabytes := range sizes {
		cases = append(cases, clusterCase{webCluster(int64(megabytes * size.MiB)), w})
	}
	results, err := env.compareStrategies(ctx, cases, strategies)
	if err != nil {
		return err
	}

	name := fmt.Sprintf("%d-nodes", nodes)
	table := report.Table{
		Name: name, Title: fmt.Sprintf("%d nodes: l2s in requests a second, and the others as a share of it", nodes),
		Columns: append([]string{"MiB a node"}, strategies...),
	}
	var ccm, basic []float64
	for i, r := range results {
		share := func(name string) float64 { return r[name].RequestsPerSecond / r["l2s"].RequestsPerSecond }
		row := []any{int(sizes[i]), r["l2s"].RequestsPerSecond}
		for _, name := range strategies[1:] {
			row = append(row, report.Percent(share(name)))
		}
		table.Add(row...)
		if basic = append(basic, share("ccm-basic")); sizes[i] >= 8 {
			ccm = append(ccm, share("ccm"))
		}
	}
	if len(result.Notes) == 0 {
		result.Notes = append(slices.Clone(log.Info().Warnings), fmt.Sprintf("%s requests, dealt to the nodes in turn; the paper's Calgary log had 567,823.",
			report.Format(results[0]["l2s"].Requests)))
	}
	result.Tables = append(result.Tables, table)
	result.Charts = append(result.Charts, report.Chart{
		Name: name, Title: fmt.Sprintf("A web log on %d nodes", nodes), XLabel: "memory a node (MiB)", YLabel: "requests a second", LogX: true,
		Series: strategySeries(strategies, sizes, results, func(r cluster.Result) float64 { return r.RequestsPerSecond }),
	})
	result.Checks = append(result.Checks, Check{
		fmt.Sprintf("%d nodes: ccm's share of l2s, from 8 MB a node", nodes), "over 80%",
		percentText(slices.Min(ccm)) + " to " + percentText(slices.Max(ccm)), slices.Min(ccm) >= 0.8,
	}, Check{
		fmt.Sprintf("%d nodes: ccm-basic's share where memory is short", nodes), "down to about 20%",
		"down to " + percentText(slices.Min(basic)), slices.Min(basic) < 0.6,
	})
	return nil
}
