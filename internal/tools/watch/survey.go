package watch

import (
	"context"
	"time"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

// Surveyed is a device with its mean latencies from the kernel's counters, both
// during the survey and since the device appeared. A mean of no requests is
// null.
type Surveyed struct {
	topology.Device
	ReadMeanUS          *float64 `json:"read_mean_us"`
	WriteMeanUS         *float64 `json:"write_mean_us"`
	LifetimeReadMeanUS  *float64 `json:"lifetime_read_mean_us"`
	LifetimeWriteMeanUS *float64 `json:"lifetime_write_mean_us"`
}

// Survey measures the devices for a while, without privileges.
func Survey(ctx context.Context, host topology.Host, devices []topology.Device, length time.Duration) ([]Surveyed, error) {
	before, err := readCounters(host, devices)
	if err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
	case <-time.After(length):
	}
	after, err := readCounters(host, devices)
	if err != nil {
		return nil, err
	}
	mean := func(t bpf.Totals) *float64 {
		if t.Count == 0 {
			return nil
		}
		return new(microseconds(t.Mean()))
	}
	surveyed := make([]Surveyed, len(devices))
	for i, device := range devices {
		parts := after.of(device)
		now, ever := delta(before.of(device), parts), delta(make([]bpf.Stats, len(parts)), parts)
		surveyed[i] = Surveyed{device, mean(now.Reads), mean(now.Writes), mean(ever.Reads), mean(ever.Writes)}
	}
	return surveyed, nil
}

// Latencies returns the cells for reads and for writes: the present mean, or
// for an idle device its lifetime mean in brackets.
func (s Surveyed) Latencies() (read, write string) {
	cell := func(now, ever *float64) string {
		if now == nil && ever != nil {
			return "(" + formatUS(*ever) + ")"
		}
		return formatOptional(now)
	}
	return cell(s.ReadMeanUS, s.LifetimeReadMeanUS), cell(s.WriteMeanUS, s.LifetimeWriteMeanUS)
}
