package scenario

import (
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// The values of [Run.Mode].
const (
	Simulated = "simulated"
	Live      = "live"
)

// Report holds runs of one scenario.
type Report struct {
	Title   string  `json:"title"`
	Seconds float64 `json:"duration_s"`
	Clients int     `json:"clients"`
	// Devices names the entries of every list of devices below.
	Devices []string `json:"devices"`
	Runs    []Run    `json:"runs"`
}

// NewReport returns a report with no run yet.
func NewReport(s *Scenario) Report {
	r := Report{Title: s.Title, Seconds: s.Duration.Seconds(), Clients: s.Clients}
	for _, d := range s.Cache.Devices {
		r.Devices = append(r.Devices, d.Name)
	}
	return r
}

// Run is one playing of a scenario.
type Run struct {
	Mode       string `json:"mode"`
	Policy     string `json:"policy"`
	CacheBytes int64  `json:"cache_bytes"`
	// Interrupted is set if the run ends before the scenario does.
	Interrupted bool     `json:"interrupted,omitempty"`
	Phases      []Phase  `json:"phases"`
	Samples     []Sample `json:"samples"`
}

// Traffic describes the requests that ended in some time: the scenario's own,
// or if it has no load, those of the daemon's clients.
type Traffic struct {
	Requests int64 `json:"requests"`
	Errors   int64 `json:"errors"`
	// ThroughputMBs is in MiB a second, and leaves out the requests that failed.
	ThroughputMBs float64 `json:"throughput_mb_s"`
	MeanLatencyUS float64 `json:"mean_latency_us"`
	P99LatencyUS  float64 `json:"p99_latency_us"`
}

// Phase is a time in which no load or fault starts or ends.
type Phase struct {
	FromSeconds  float64 `json:"from_s"`
	UntilSeconds float64 `json:"until_s"`
	Description  string  `json:"description"`
	Traffic
	// Operations is what a live daemon served to all its clients, by operation.
	Operations map[string]traffic.Summary `json:"operations,omitempty"`
	// Partitions is from the phase's last sample, or the next if it has none.
	Partitions []sim.Partition `json:"partitions"`
}

// Sample covers the time since the sample before.
type Sample struct {
	AtSeconds float64 `json:"at_s"`
	Traffic
	Devices []DeviceSample `json:"devices"`
}

// DeviceSample is one device's part of a [Sample].
type DeviceSample struct {
	Traffic
	// Hits and Misses count the pages that were read, by any client.
	Hits   int64 `json:"hits"`
	Misses int64 `json:"misses"`
	sim.Partition
}
