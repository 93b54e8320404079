package bench

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const smallRead = 4 * size.KiB

// cached puts a source behind a new cache of its own.
func cached(b *testing.B, source string, length int64, config cache.PartitionConfig) (*cache.Object, *cache.Partition) {
	device, err := devices.Open(source, devices.Options{ReadOnly: true})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { device.Close() })
	pages, err := cache.New(cache.Config{Size: length})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { pages.Close() })
	partition, err := pages.AddPartition(config)
	if err != nil {
		b.Fatal(err)
	}
	object, err := partition.Open(device, device.Size())
	if err != nil {
		b.Fatal(err)
	}
	return object, partition
}

// randomReadRate reads pages at random from several goroutines, and returns the reads a second of all.
func randomReadRate(b *testing.B, r io.ReaderAt, length int64, goroutines int, duration time.Duration) float64 {
	const batch = 256 // between looks at the clock
	var (
		reads atomic.Int64
		all   sync.WaitGroup
	)
	start := time.Now()
	for range goroutines {
		all.Go(func() {
			page := make([]byte, smallRead)
			for time.Since(start) < duration {
				for range batch {
					if _, err := r.ReadAt(page, rand.Int64N(length/smallRead)*smallRead); err != nil {
						b.Error(err)
						return
					}
				}
				reads.Add(batch)
			}
		})
	}
	all.Wait()
	return float64(reads.Load()) / time.Since(start).Seconds()
}

func BenchmarkInProcessHits(b *testing.B) {
	const (
		set    = 512 * size.MiB
		rounds = 15
		turn   = 200 * time.Millisecond
	)
	path := testenv.RandomFile(b, set, 1)
	object, partition := cached(b, path, set+set/8, cache.PartitionConfig{})
	file, err := os.Open(path)
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	for _, r := range []io.ReaderAt{object, file} {
		if _, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, io.NewSectionReader(r, 0, set), make([]byte, size.MiB)); err != nil {
			b.Fatal(err)
		}
	}
	runtime.GC()
	warm := partition.Stats().Misses

	// A virtual machine does not always have two whole cores. A bare copy shows what it had.
	bare := bytes.NewReader(testenv.ReadFile(b, path))
	var one, kernel, speedUps, scalings, bareScalings []float64
	for round := range rounds {
		kernel = append(kernel, randomReadRate(b, file, set, 1, turn))
		one = append(one, randomReadRate(b, object, set, 1, turn))
		speedUps = append(speedUps, one[round]/kernel[round])
		scalings = append(scalings, randomReadRate(b, object, set, 2, turn)/one[round])
		bareScalings = append(bareScalings, randomReadRate(b, bare, set, 2, turn)/randomReadRate(b, bare, set, 1, turn))
	}
	page := make([]byte, smallRead)
	allocations := testing.AllocsPerRun(1000, func() { _, _ = object.ReadAt(page, rand.Int64N(set/smallRead)*smallRead) })
	if misses := partition.Stats().Misses - warm; misses != 0 {
		b.Errorf("%d pages missed", misses)
	}
	b.Logf("a hit takes %.0f ns, and pread %.0f ns", 1e9/median(one), 1e9/median(kernel))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(speedUps), "reads/pread")
	b.ReportMetric(median(scalings), "two/one-goroutine")
	b.ReportMetric(median(bareScalings), "two/one-bare-copy")
	b.ReportMetric(allocations, "allocs/hit")
}

// BenchmarkReadAhead reads a real 2 ms block device 4 KiB at a time, from cold.
func BenchmarkReadAhead(b *testing.B) {
	const length = 256 * size.MiB
	loop := testenv.SlowLoop(b, testenv.RandomFile(b, length, 1), 2*time.Millisecond)
	object, partition := cached(b, loop, 64*size.MiB, cache.PartitionConfig{})
	// run gives the reads a second, and the bytes read from the device for each byte asked for.
	run := func(config cache.PartitionConfig, offset func(read int64) int64) (rate, amplification float64) {
		if err := partition.Configure(config); err != nil {
			b.Fatal(err)
		}
		partition.Drop()
		page, before, start := make([]byte, smallRead), partition.Stats().ReadBytes, time.Now()
		var reads int64
		for ; reads < length/smallRead && time.Since(start) < 3*time.Second; reads++ {
			if _, err := object.ReadAt(page, offset(reads)); err != nil {
				b.Fatal(err)
			}
		}
		return float64(reads) / time.Since(start).Seconds(), float64(partition.Stats().ReadBytes-before) / float64(reads*smallRead)
	}
	inOrder := func(read int64) int64 { return read * smallRead }
	with, _ := run(cache.PartitionConfig{}, inOrder)
	without, _ := run(cache.PartitionConfig{NoReadAhead: true}, inOrder)
	shuffled := rand.New(rand.NewPCG(1, 2)).Perm(length / smallRead)
	_, amplification := run(cache.PartitionConfig{}, func(read int64) int64 { return int64(shuffled[read]) * smallRead })
	b.Logf("in order: %.1f MiB/s with read-ahead, %.1f without", with*smallRead/size.MiB, without*smallRead/size.MiB)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(with/without, "sequential/no-readahead")
	b.ReportMetric(amplification, "device-bytes/random-byte")
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
