// Package watch follows the latency of a host's disks and NFS mounts, from the
// eBPF probe or else from the kernel's own counters.
package watch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

// Watcher samples a fixed set of devices.
type Watcher struct {
	// Notes tell the user of figures that will be missing, and why.
	Notes []string

	host           topology.Host
	probe          *bpf.Probe // nil if only the kernel's counters are used
	devices        []*watched
	began, sampled time.Time
}

type watched struct {
	topology.Device
	source        string
	parts         []bpf.Stats // the last cumulative reading
	recent, total bpf.Stats
	load          concurrency
	trend         [2]trend // of reads and of writes
}

// New starts to watch devices. The source is [SourceProbe], [SourceDiskstats],
// or "auto" for the first of them that works.
func New(host topology.Host, devices []topology.Device, source string) (*Watcher, error) {
	w := &Watcher{host: host}
	if source != SourceDiskstats && slices.ContainsFunc(devices, func(d topology.Device) bool { return len(d.Disks) > 0 }) {
		var err error
		if w.probe, err = bpf.Open(); err != nil && source == SourceProbe {
			return nil, err
		} else if err != nil {
			w.Notes = append(w.Notes, "using diskstats, which has no percentiles or queue times, because "+err.Error())
		}
	}
	for _, device := range devices {
		if err := w.add(device); err != nil {
			return nil, errors.Join(err, w.Close())
		}
	}
	if len(w.devices) == 0 {
		return nil, errors.Join(errors.New("nothing to watch: name a disk or an NFS mount from 'ballast devices'"), w.Close())
	}
	if err := w.read(); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	w.began, w.sampled = time.Now(), time.Now()
	return w, nil
}

func (w *Watcher) add(device topology.Device) error {
	source := SourceDiskstats
	switch {
	case device.IsNFS():
		source = SourceMountstats
		w.Notes = append(w.Notes, fmt.Sprintf("using mountstats for %s, which has no percentiles, because NFS has no block layer", device.Name))
	case len(device.Disks) == 0:
		w.Notes = append(w.Notes, fmt.Sprintf("leaving out %s: the kernel keeps no latencies for %s", device.Name, device.Kind))
		return nil
	case w.probe != nil:
		source = SourceProbe
		for _, disk := range device.Disks {
			if err := w.probe.Add(disk); err != nil {
				return err
			}
		}
	case device.Uncounted:
		w.Notes = append(w.Notes, fmt.Sprintf("%s will look idle: write 1 to /sys/block/%s/queue/iostats", device.Name, device.Disks[0]))
	}
	w.devices = append(w.devices, &watched{Device: device, source: source})
	return nil
}

// read brings every device's figures up to date.
func (w *Watcher) read() error {
	var counted []topology.Device
	for _, d := range w.devices {
		if d.source != SourceProbe {
			counted = append(counted, d.Device)
		}
	}
	var kernel counters
	var err error
	if counted != nil {
		if kernel, err = readCounters(w.host, counted); err != nil {
			return err
		}
	}
	for _, d := range w.devices {
		parts := kernel.of(d.Device)
		if d.source == SourceProbe {
			for i, disk := range d.Disks {
				if parts[i], err = w.probe.Stats(disk); err != nil {
					return err
				}
			}
		}
		if d.parts != nil {
			d.recent = delta(d.parts, parts)
			d.total = d.total.Add(d.recent)
		}
		d.parts = parts
	}
	return nil
}

// sample reports on the time since the last sample.
func (w *Watcher) sample() (Report, error) {
	if err := w.read(); err != nil {
		return Report{}, err
	}
	elapsed := time.Since(w.sampled)
	w.sampled = w.sampled.Add(elapsed)
	for _, d := range w.devices {
		d.load.add(d.recent.Reads.Service+d.recent.Writes.Service, elapsed)
	}
	updateTrends(w.devices)
	return w.report(elapsed, func(d *watched) *bpf.Stats { return &d.recent }), nil
}

// Run reports on each interval until the context ends, and then returns a
// report on the whole time.
func (w *Watcher) Run(ctx context.Context, interval time.Duration, each func(Report) error) (Report, error) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
		report, err := w.sample()
		if err == nil && ctx.Err() == nil {
			err = each(report)
		}
		if err != nil {
			return Report{}, err
		}
	}
	report := w.report(w.sampled.Sub(w.began), func(d *watched) *bpf.Stats { return &d.total })
	if w.probe != nil {
		report.Skipped, _ = w.probe.Skipped() // A kernel without this counter skips nothing.
	}
	return report, nil
}

// Close unloads the probe.
func (w *Watcher) Close() error {
	if w.probe == nil {
		return nil
	}
	return w.probe.Close()
}
