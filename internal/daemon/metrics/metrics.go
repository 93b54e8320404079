// Package metrics exports the daemon's status to Prometheus. Its routes are read-only.
package metrics

import (
	"cmp"
	"io"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

// Handler serves /metrics and /healthz.
func Handler(status func() admin.Status) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		status() // This blocks if the cache is stuck, so the health check times out.
		_, _ = io.WriteString(w, "ok\n")
	})
	return mux
}

type collector func() admin.Status

// Describe sends nothing, since the devices come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	status := c()
	collectCache(sink{out: out}, status)
	for _, dev := range status.Devices {
		collectDevice(sink{out: out}.with("device", dev.Name), dev)
	}
}

func collectCache(s sink, status admin.Status) {
	s.with("version", status.Version).with("policy", status.Policy).gauge("info", "The release and the policy.", 1)
	s.gauge("cache_size_bytes", "Memory for pages.", float64(status.CacheBytes))
	s.gauge("page_size_bytes", "Size of a page.", float64(status.PageBytes))
	s.counter("epochs_total", "Epochs that have ended.", float64(status.Epochs))
	if status.Tier != nil {
		collectTier(s, *status.Tier)
	}
	if len(status.Members) > 0 {
		s.gauge("members", "Nodes of the cluster that are alive, this one included.", float64(len(status.Members)))
	}
}

func collectTier(s sink, t admin.TierStatus) {
	for _, state := range []string{"ok", "loading", "read-only", "bypassed"} {
		s.with("state", state).gauge("tier_state", "1 for the state that the tier is in.", oneIf(t.State == state))
	}
	s.gauge("tier_capacity_bytes", "Space in the tier for pages.", float64(t.CapacityBytes))
	s.gauge("tier_used_bytes", "Space in the tier that holds pages.", float64(t.UsedBytes))
	s.gauge("tier_latency_seconds", "Recent time of a small read of the tier.", t.LatencyUS/1e6)
	s.gauge("tier_day_written_bytes", "Bytes written to the tier in the last 24 hours.", float64(t.WrittenBytes))
	s.gauge("tier_day_budget_bytes", "Bytes that the tier may write in 24 hours.", float64(t.BudgetBytes))
	s.counter("tier_damaged_blocks_total", "Blocks of the tier that could not be read or failed their checksum.", float64(t.DamagedBlocks))
}

func collectDevice(s sink, d admin.DeviceStatus) {
	s.gauge("partition_target_bytes", "Size that the partition should have.", float64(d.TargetBytes))
	s.gauge("partition_resident_bytes", "Size that the partition has.", float64(d.ResidentBytes))
	s.gauge("partition_dirty_bytes", "Pages that wait for write-back.", float64(d.DirtyBytes))
	for _, state := range []string{"cool", "warming", "cooling", "warm"} {
		s.with("state", state).gauge("partition_state", "1 for the state that the partition is in.", oneIf(d.State == state))
	}
	for _, health := range []string{"ok", "failing", "stalled", "absent"} {
		s.with("health", health).gauge("device_health", "1 for the condition that the source is in.", oneIf(cmp.Or(d.Health, "ok") == health))
	}
	s.counter("page_hits_total", "Pages that reads found in the cache.", float64(d.Hits))
	s.counter("page_misses_total", "Pages that reads did not find in the cache.", float64(d.Misses))
	s.gauge("clients", "NBD connections and open files.", float64(d.Clients))

	s.counter("origin_reads_total", "Reads of the device.", float64(d.OriginReads))
	s.counter("origin_read_bytes_total", "Bytes read from the device.", float64(d.OriginReadBytes))
	s.counter("origin_read_seconds_total", "Time that reads of the device took.", d.OriginReadSeconds)
	s.counter("origin_writes_total", "Writes to the device.", float64(d.OriginWrites))
	s.counter("origin_written_bytes_total", "Bytes written to the device.", float64(d.OriginWrittenBytes))
	s.counter("readahead_bytes_total", "Bytes read ahead of a stream.", float64(d.ReadAheadBytes))
	s.counter("peer_read_bytes_total", "Bytes read from peers.", float64(d.PeerReadBytes))
	s.counter("tier_read_bytes_total", "Bytes read from the tier.", float64(d.TierReadBytes))
	s.gauge("tier_resident_bytes", "Space that the device has in the tier.", float64(d.TierResidentBytes))
	const errorsHelp = "Requests that the device failed."
	s.with("operation", "read").counter("origin_errors_total", errorsHelp, float64(d.ReadErrors))
	s.with("operation", "write").counter("origin_errors_total", errorsHelp, float64(d.WriteErrors))

	s.gauge("waiting_saved_seconds", "Estimated waiting saved since the start, against the kernel's cache; negative if added.", d.SavedSeconds)
	s.counter("trips_total", "Requests for which a program waited on the daemon.", float64(d.Trips))
	s.counter("overhead_seconds_total", "Time that programs spent in trips to the daemon.", d.OverheadSeconds)
	s.counter("readahead_hits_total", "Page hits that were the first use of a page read ahead.", float64(d.ReadAheadHits))
	s.counter("written_bytes_total", "Bytes that programs wrote.", float64(d.WrittenBytes))
	s.gauge("write_latency_seconds", "Recent mean time of a write.", d.WriteLatencyUS/1e6)
	s.gauge("miss_latency_seconds", "Recent mean time of a read of the device.", d.MeanLatencyUS/1e6)
	s.gauge("fault_injected", "1 while the device has an injected fault.", oneIf(d.Fault != nil))
	s.gauge("probe_attached", "1 if eBPF measures the disks under the device.", oneIf(d.LatencySource == "ebpf"))
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// sink sends metrics that share labels.
type sink struct {
	out           chan<- prometheus.Metric
	names, values []string
}

func (s sink) with(name, value string) sink {
	return sink{s.out, append([]string{name}, s.names...), append([]string{value}, s.values...)}
}

func (s sink) gauge(name, help string, value float64) {
	s.send(prometheus.GaugeValue, name, help, value)
}

func (s sink) counter(name, help string, value float64) {
	s.send(prometheus.CounterValue, name, help, value)
}

func (s sink) send(kind prometheus.ValueType, name, help string, value float64) {
	desc := prometheus.NewDesc("ballast_"+name, help, s.names, nil)
	metric, err := prometheus.NewConstMetric(desc, kind, value, s.values...)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- metric
}
