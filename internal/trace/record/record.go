// Package record writes the requests of a host's disks to a trace.
package record

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/trace"
)

// lossInterval is how often the count of lost requests is written to the trace.
const lossInterval = time.Second

// Recorder records the requests of disks. It captures them from the moment that
// it is created.
type Recorder struct {
	stream  *bpf.Stream
	start   time.Time
	owners  map[string]int // maps a disk to its device's index in the summary
	mounts  [][]string     // of each device
	summary trace.Summary
}

// New starts to capture the devices' requests into a buffer of the given size.
func New(devices []topology.Device, bufferBytes int) (*Recorder, error) {
	r := &Recorder{owners: map[string]int{}}
	for i, device := range devices {
		if len(device.Disks) == 0 {
			return nil, fmt.Errorf("%s is a network mount, which has no block requests: front it with 'ballast serve' and record there", device.Name)
		}
		r.summary.Devices = append(r.summary.Devices, trace.DeviceSummary{Name: device.Name})
		r.mounts = append(r.mounts, device.Mounts)
		for _, disk := range device.Disks {
			r.owners[disk] = i
		}
	}
	if len(devices) == 0 {
		return nil, errors.New("nothing to record: name a disk from 'ballast devices'")
	}
	var err error
	if r.stream, err = bpf.OpenStream(bufferBytes); err != nil {
		return nil, err
	}
	r.start = time.Now()
	for disk := range r.owners {
		if err := r.stream.Add(disk); err != nil {
			return nil, errors.Join(err, r.Close())
		}
	}
	return r, nil
}

// Run writes the trace until the context ends.
func (r *Recorder) Run(ctx context.Context, out io.Writer) (trace.Summary, error) {
	writer, err := trace.NewWriter(out, trace.Header{Layer: trace.LayerBlock, Start: r.start})
	if err != nil {
		return trace.Summary{}, err
	}
	numbers := make([]uint32, len(r.summary.Devices))
	for i, device := range r.summary.Devices {
		if numbers[i], err = writer.Device(device.Name); err == nil && len(r.mounts[i]) > 0 {
			err = writer.FileSystem(numbers[i], trace.FileSystem{MountPoint: r.mounts[i][0]})
		}
		if err != nil {
			return trace.Summary{}, err
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return r.copyRequests(writer, numbers) })
	group.Go(func() error {
		err := r.followLosses(ctx, writer)
		r.summary.Seconds = time.Since(r.start).Seconds()
		return errors.Join(err, r.stream.Stop())
	})
	if err := group.Wait(); err != nil {
		return trace.Summary{}, err
	}
	if err := r.noteLosses(writer); err != nil {
		return trace.Summary{}, err
	}
	r.summary.Skipped, _ = r.stream.Skipped() // A kernel without this counter skips nothing.
	return r.summary, writer.Close()
}

func (r *Recorder) copyRequests(writer *trace.Writer, numbers []uint32) error {
	for {
		request, err := r.stream.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		owner := r.owners[request.Disk]
		switch device := &r.summary.Devices[owner]; {
		case request.Failed:
			device.Failed++
			continue
		case request.Write:
			device.Writes++
		default:
			device.Reads++
		}
		r.summary.Requests++
		if err := writer.Write(trace.Request{
			Time:    max(request.Start.Sub(r.start), 0),
			Latency: request.Queue + request.Service,
			Offset:  request.Offset,
			Length:  request.Length,
			Device:  numbers[owner],
			Write:   request.Write,
		}); err != nil {
			return err
		}
	}
}

func (r *Recorder) followLosses(ctx context.Context, writer *trace.Writer) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(lossInterval):
			if err := r.noteLosses(writer); err != nil {
				return err
			}
		}
	}
}

func (r *Recorder) noteLosses(writer *trace.Writer) error {
	var lost, dropped uint64
	for disk := range r.owners {
		stats, err := r.stream.Stats(disk)
		if err != nil {
			return err
		}
		lost += stats.Lost + stats.Dropped
		dropped += stats.Dropped
	}
	fresh := lost - r.summary.Lost
	r.summary.Lost, r.summary.Dropped = lost, dropped
	return writer.Lost(fresh)
}

// Close unloads the probe.
func (r *Recorder) Close() error { return r.stream.Close() }
