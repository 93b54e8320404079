// Package demo runs the real cache over three modelled devices, so that anyone
// can watch the partitions move without root. With root it shows steering too.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The workload: one client reads blocks at random from all the devices.
const (
	DeviceBytes = 6 * size.MiB
	CacheBytes  = 9 * size.MiB
	BlockBytes  = 64 * size.KiB
)

// A run has this many steps, of which the last few are measured.
const (
	steps         = 9
	measuredSteps = 3
)

// Devices lists the models, which also name the devices.
var Devices = []string{"ssd", "hdd", "nas"}

// Step is the cache after one slice of a run.
type Step struct {
	Seconds        float64     `json:"time_s"`
	ReadsPerSecond float64     `json:"reads_per_s"`
	Partitions     []Partition `json:"devices"`
}

// Partition is one device at the end of a [Step].
type Partition struct {
	Name          string `json:"name"`
	State         string `json:"state"`
	Reason        string `json:"reason"`
	ResidentBytes int64  `json:"resident_bytes"`
}

// Result is one policy's run.
type Result struct {
	Policy string `json:"policy"`
	// ReadsPerSecond covers the last third of the run.
	ReadsPerSecond float64 `json:"reads_per_s"`
	Steps          []Step  `json:"steps"`
}

type disk struct {
	want      []byte
	object    *cache.Object
	partition *cache.Partition
}

// Run starts a cold cache with a policy, and shows each step as it ends.
func Run(ctx context.Context, policy string, duration time.Duration, show func(Step)) (Result, error) {
	result := Result{Policy: policy}
	pages, err := cache.New(cache.Config{Size: CacheBytes, Policy: policy})
	if err != nil {
		return result, err
	}
	defer pages.Close()
	disks := make([]disk, len(Devices))
	for i, name := range Devices {
		disks[i].want = make([]byte, DeviceBytes)
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(disks[i].want) // never fails
		device, err := openModelled(name, disks[i].want)
		if err != nil {
			return result, err
		}
		defer device.Close()
		if disks[i].partition, err = pages.AddPartition(cache.PartitionConfig{}); err != nil {
			return result, err
		}
		if disks[i].object, err = disks[i].partition.Open(device, device.Size()); err != nil {
			return result, err
		}
	}

	readAndCheck := func(device int, block []byte, off int64) error {
		_, err := disks[device].object.ReadAt(block, off)
		if err == nil && !bytes.Equal(block, disks[device].want[off:off+BlockBytes]) {
			return fmt.Errorf("the cache returned wrong bytes at offset %d", off)
		}
		return err
	}
	random, start := rand.New(rand.NewPCG(1, 2)), time.Now()
	for i := range steps {
		var step Step
		if step.ReadsPerSecond, err = readAtRandom(ctx, random, DeviceBytes, duration/steps, readAndCheck); err != nil {
			return result, err
		}
		step.Seconds = time.Since(start).Seconds()
		for i, d := range disks {
			stats := d.partition.Stats()
			step.Partitions = append(step.Partitions, Partition{Devices[i], stats.State.String(), stats.Reason, stats.Resident})
		}
		if i >= steps-measuredSteps {
			result.ReadsPerSecond += step.ReadsPerSecond / measuredSteps
		}
		result.Steps = append(result.Steps, step)
		show(step)
	}
	return result, nil
}

// openModelled returns a device with the given data, and the latency of a model.
// Its file is unlinked at once, so that nothing is left behind.
func openModelled(spec string, data []byte) (devices.Device, error) {
	model, err := devices.NewModel(spec, 1)
	if err != nil {
		return nil, err
	}
	file, err := os.CreateTemp("", "ballast-demo")
	if err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a directory with room for %s", err, size.Format(DeviceBytes*int64(len(Devices))))
	}
	_, err = file.Write(data)
	if err := errors.Join(err, os.Remove(file.Name())); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return model.Wrap(temporary{file}), nil
}

// temporary is a file that stays in the kernel's cache, so that only the model
// sets its speed.
type temporary struct{ *os.File }

func (temporary) Size() int64  { return DeviceBytes }
func (temporary) Flush() error { return nil }

// readAtRandom runs the workload, and returns the reads a second.
func readAtRandom(ctx context.Context, random *rand.Rand, deviceBytes int64, duration time.Duration, read func(device int, block []byte, off int64) error) (float64, error) {
	block, reads, start := make([]byte, BlockBytes), 0, time.Now()
	for ; time.Since(start) < duration; reads++ {
		if err := interruption(ctx); err != nil {
			return 0, err
		}
		if err := read(random.IntN(len(Devices)), block, random.Int64N(deviceBytes/BlockBytes)*BlockBytes); err != nil {
			return 0, err
		}
	}
	return float64(reads) / time.Since(start).Seconds(), nil
}

func interruption(ctx context.Context) error {
	if ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return nil
}
