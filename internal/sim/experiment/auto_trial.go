package experiment

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// A trial is a scenario with its requests in memory, ready to be run many times.
type trial struct {
	autoScenario
	config   sim.Config
	requests []trace.Request
}

func collect(source trace.Source) (all trace.List, err error) {
	batch := make([]trace.Request, 4096)
	for {
		n, err := source.Read(batch)
		if errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil {
			return nil, err
		}
		all = append(all, batch[:n]...)
	}
}

// prepare loads the scenario's requests. Public traces are read from the
// directory traces.
func (s autoScenario) prepare(traces string, seed uint64) (*trial, error) {
	models, err := model.ParseList(s.devices)
	if err != nil {
		return nil, err
	}
	t := &trial{autoScenario: s, config: sim.Config{PageBytes: 4 * size.KiB, Clients: s.clients, Seed: seed, Devices: sim.DevicesOf(models)}}
	if s.striped {
		t.config.PageBytes, t.config.StripeBytes = 8*size.KiB, 8*size.KiB
	}
	t.config.CacheBytes = s.pages * t.config.PageBytes

	var source trace.Source
	if s.generator != "" {
		source, err = workload.New(s.generator, workload.Options{PageSize: t.config.PageBytes, Seed: seed})
	} else {
		source, err = oneOnEachDevice(traces, s.traces)
	}
	if err != nil {
		return nil, err
	}
	t.requests, err = collect(source)
	return t, err
}

// oneOnEachDevice interleaves trace files so that they all end together.
func oneOnEachDevice(dir string, files []string) (trace.Source, error) {
	var shares []workload.Share
	for _, file := range files {
		reader, err := trace.Open([]string{filepath.Join(dir, file)}, trace.Options{})
		if err != nil {
			return nil, err
		}
		requests, err := collect(reader)
		if err := errors.Join(err, reader.Close()); err != nil {
			return nil, err
		}
		shares = append(shares, workload.Share{Source: &requests, Weight: float64(len(requests))})
	}
	return workload.Interleave(shares), nil
}

func (t *trial) run(ctx context.Context, policy string) (sim.Result, error) {
	config, source := t.config, trace.List(t.requests)
	config.Policy = policy
	return sim.Run(ctx, config, &source)
}

// runSplit returns the throughput of LRU partitions of fixed sizes, in pages.
func (t *trial) runSplit(ctx context.Context, sizes []float64) (float64, error) {
	fixed := *t
	fixed.config.Devices = slices.Clone(t.config.Devices)
	for i, pages := range sizes {
		// A max of one byte rounds up to one page, and 0 would mean no limit.
		d := &fixed.config.Devices[i]
		d.MinBytes = int64(pages) * t.config.PageBytes
		d.MaxBytes = max(d.MinBytes, 1)
	}
	result, err := fixed.run(ctx, "static")
	return result.ThroughputMBs, err
}
