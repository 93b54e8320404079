package watch

import (
	"time"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/model"
)

// ops names the two directions.
var ops = [2]string{"read", "write"}

func totalsOf(stats *bpf.Stats, direction int) *bpf.Totals {
	return [2]*bpf.Totals{&stats.Reads, &stats.Writes}[direction]
}

// Report is what the devices did over some time.
type Report struct {
	Seconds float64        `json:"seconds"`
	Devices []DeviceReport `json:"devices"`
	// Skipped counts completions on any disk that the kernel hid from the probe.
	Skipped uint64   `json:"skipped"`
	Notes   []string `json:"notes,omitempty"`
}

// DeviceReport is one device's part of a report. A figure that its latency
// source cannot give is null. With no requests, the others are zero.
type DeviceReport struct {
	Name          string `json:"name"`
	Kind          string `json:"kind"`
	LatencySource string `json:"latency_source"`

	Reads         uint64         `json:"reads"`
	ReadBytes     uint64         `json:"read_bytes"`
	ReadErrors    *uint64        `json:"read_errors"`
	ReadMeanUS    float64        `json:"read_mean_us"`
	ReadQueueUS   *float64       `json:"read_queue_us"`
	ReadServiceUS *float64       `json:"read_service_us"`
	ReadP50US     *float64       `json:"read_p50_us"`
	ReadP99US     *float64       `json:"read_p99_us"`
	ReadHistogram []model.Bucket `json:"read_histogram"`

	Writes         uint64         `json:"writes"`
	WriteBytes     uint64         `json:"write_bytes"`
	WriteErrors    *uint64        `json:"write_errors"`
	WriteMeanUS    float64        `json:"write_mean_us"`
	WriteQueueUS   *float64       `json:"write_queue_us"`
	WriteServiceUS *float64       `json:"write_service_us"`
	WriteP50US     *float64       `json:"write_p50_us"`
	WriteP99US     *float64       `json:"write_p99_us"`
	WriteHistogram []model.Bucket `json:"write_histogram"`

	Lost   uint64   `json:"lost"`
	Behind []Behind `json:"behind"`

	directions [2]figures
}

// figures sums up one direction.
type figures struct {
	count, bytes             uint64
	errors                   *uint64
	mean                     float64
	queue, service, p50, p99 *float64
	histogram                []model.Bucket
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

func meanUS(sum time.Duration, count uint64) float64 {
	return microseconds(sum / time.Duration(max(count, 1)))
}

func bucketsOf(h bpf.Histogram) []model.Bucket {
	buckets := []model.Bucket{}
	for b := range h.Buckets() {
		buckets = append(buckets, model.Bucket{LowUS: microseconds(b.Low), HighUS: microseconds(b.High), Count: b.Count})
	}
	return buckets
}

func figuresOf(t *bpf.Totals, source string) figures {
	f := figures{count: t.Count, bytes: t.Bytes, mean: microseconds(t.Mean())}
	if source != SourceDiskstats {
		f.errors, f.queue, f.service = new(t.Errors), new(meanUS(t.Queue, t.Count)), new(meanUS(t.Service, t.Count))
	}
	if source == SourceProbe {
		f.p50, f.p99 = new(microseconds(t.Latency.Quantile(0.5))), new(microseconds(t.Latency.Quantile(0.99)))
		f.histogram = bucketsOf(t.Latency)
	}
	return f
}

func (w *Watcher) report(elapsed time.Duration, pick func(*watched) *bpf.Stats) Report {
	report := Report{Seconds: elapsed.Seconds(), Notes: w.Notes}
	for _, d := range w.devices {
		stats := pick(d)
		r, wr := figuresOf(&stats.Reads, d.source), figuresOf(&stats.Writes, d.source)
		report.Devices = append(report.Devices, DeviceReport{
			Name: d.Name, Kind: d.Kind, LatencySource: d.source,
			Reads: r.count, ReadBytes: r.bytes, ReadErrors: r.errors, ReadMeanUS: r.mean,
			ReadQueueUS: r.queue, ReadServiceUS: r.service, ReadP50US: r.p50, ReadP99US: r.p99, ReadHistogram: r.histogram,
			Writes: wr.count, WriteBytes: wr.bytes, WriteErrors: wr.errors, WriteMeanUS: wr.mean,
			WriteQueueUS: wr.queue, WriteServiceUS: wr.service, WriteP50US: wr.p50, WriteP99US: wr.p99, WriteHistogram: wr.histogram,
			Lost: stats.Lost, Behind: d.behind(), directions: [2]figures{r, wr},
		})
	}
	return report
}
