package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
)

const (
	meterInterval = 250 * time.Millisecond
	// meterDecay gives a reading a half-life of about a second.
	meterDecay = 0.85
	// meterMemory is how many reads a mean remembers however long ago they were,
	// so that one odd read of a quiet disk does not set its price.
	meterMemory = 8
)

// meter follows each device's latency, and tells the cache what the probe sees.
type meter struct {
	mode    string
	log     *slog.Logger
	done    chan struct{}
	running sync.WaitGroup

	// probe is loaded for the first device that lies on a disk.
	loading  sync.Once
	probe    *bpf.Probe
	probeErr error

	mu     sync.Mutex
	gauges map[*device]*gauge
}

type gauge struct {
	disks      []string // those that the probe watches
	note       string   // why there are none
	own, probe recentMean
}

func newMeter(mode string, log *slog.Logger) *meter {
	return &meter{mode: mode, log: log, done: make(chan struct{}), gauges: map[*device]*gauge{}}
}

func (m *meter) start() {
	m.running.Go(func() {
		ticker := time.NewTicker(meterInterval)
		defer ticker.Stop()
		for {
			select {
			case <-m.done:
				return
			case <-ticker.C:
				m.readAll()
			}
		}
	})
}

func (m *meter) stop() {
	close(m.done)
	m.running.Wait()
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.gauges)
	if m.probe != nil {
		m.probe.Close()
	}
}

// errNoDisk is not a failure even under --latency ebpf: there is nothing to probe.
var errNoDisk = errors.New("no local disk lies under it")

func (m *meter) add(dev *device) error {
	g := new(gauge)
	if err := m.attach(dev, g); err != nil {
		if m.mode == config.LatencyEBPF && !errors.Is(err, errNoDisk) {
			return fmt.Errorf("%w; or give --latency self", err)
		}
		g.note = err.Error()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.gauges[dev] = g
	if sum, ok := m.probeTotals(g); ok {
		g.probe.count, g.probe.total = sum.Count, sum.Queue+sum.Service // the disk may be another device's too
	}
	return nil
}

func (m *meter) attach(dev *device, g *gauge) error {
	if m.mode == config.LatencySelf {
		return errors.New("the daemon runs with --latency self")
	}
	if dev.config.IsURI() {
		return errNoDisk
	}
	disks, err := devices.DisksUnder(dev.sourcePath)
	if err != nil {
		return err
	}
	if len(disks) == 0 {
		return errNoDisk
	}
	m.loading.Do(func() {
		if m.probe, m.probeErr = bpf.Open(); m.probeErr != nil && m.mode == config.LatencyAuto {
			m.log.Warn("no eBPF probe, so misses are priced by the cache's own timing", "why", m.probeErr)
		}
	})
	if m.probeErr != nil {
		return m.probeErr
	}
	for _, disk := range disks {
		if err := m.probe.Add(disk); err != nil {
			m.detach(g)
			return err
		}
		g.disks = append(g.disks, disk)
	}
	return nil
}

func (m *meter) detach(g *gauge) {
	for _, disk := range g.disks {
		_ = m.probe.Remove(disk) // it fails only for a disk that was never added
	}
	g.disks = nil
}

func (m *meter) remove(dev *device) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if g := m.gauges[dev]; g != nil {
		m.detach(g)
		delete(m.gauges, dev)
	}
}

func (m *meter) readAll() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for dev, g := range m.gauges {
		m.read(dev, g, meterDecay)
	}
}

func (m *meter) read(dev *device, g *gauge, decay float64) {
	stats := dev.partition.Stats()
	g.own.update(stats.Reads, stats.ReadTime, decay)
	if sum, ok := m.probeTotals(g); ok {
		g.probe.update(sum.Count, sum.Queue+sum.Service, decay)
		dev.partition.SetProbeLatency(g.probe.mean())
	}
	dev.health.Tick()
}

func (m *meter) probeTotals(g *gauge) (reads bpf.Totals, ok bool) {
	var sum bpf.Stats
	for _, disk := range g.disks {
		stats, err := m.probe.Stats(disk)
		if err != nil {
			return reads, false
		}
		sum = sum.Add(stats)
	}
	return sum.Reads, len(g.disks) > 0
}

func (m *meter) describe(dev *device, status *admin.DeviceStatus) {
	m.mu.Lock()
	defer m.mu.Unlock()
	status.LatencySource = config.LatencySelf
	g := m.gauges[dev]
	if g == nil {
		return
	}
	m.read(dev, g, 1)
	if len(g.disks) > 0 {
		status.LatencySource = config.LatencyEBPF
	}
	status.Disks, status.LatencyNote = g.disks, g.note
	status.OwnLatencyUS, status.ProbeLatencyUS = microseconds(g.own.mean()), microseconds(g.probe.mean())
	status.MeanLatencyUS = max(status.OwnLatencyUS, status.ProbeLatencyUS)
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// recentMean turns running totals into a mean that favours the latest reads.
type recentMean struct {
	count uint64
	total time.Duration

	weight, sum float64
}

func (r *recentMean) update(count uint64, total time.Duration, decay float64) {
	if r.weight > meterMemory {
		keep := max(decay, meterMemory/r.weight)
		r.weight, r.sum = r.weight*keep, r.sum*keep
	}
	r.weight += float64(count - r.count)
	r.sum += float64(total - r.total)
	r.count, r.total = count, total
}

func (r *recentMean) mean() time.Duration {
	if r.weight == 0 {
		return 0
	}
	return time.Duration(r.sum / r.weight)
}
