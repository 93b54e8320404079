package sim

import "time"

// Result is what one run measured. Counts cover the whole trace; throughput and
// latency leave out the warm-up.
type Result struct {
	Policy string `json:"policy"`
	// Coop is the cooperative strategy, which for one host is "none".
	Coop       string `json:"coop"`
	CacheBytes int64  `json:"cache_bytes"`

	Requests     int64   `json:"requests"`
	PageAccesses int64   `json:"page_accesses"`
	PageMisses   int64   `json:"page_misses"`
	HitRatio     float64 `json:"hit_ratio"`
	// OriginReads is the number of pages that reads missed, in the tier too.
	OriginReads int64 `json:"origin_reads"`
	// HotMisses are misses on pages that were accessed before. Only Simulate,
	// which knows the working set, fills it in.
	HotMisses int64 `json:"hot_misses"`
	// Errors is the number of requests that a fault failed.
	Errors int64 `json:"errors"`

	// These are 0 without a tier.
	TierCapacityBytes int64 `json:"tier_capacity_bytes,omitempty"`
	TierReadBytes     int64 `json:"tier_read_bytes"`
	TierWrittenBytes  int64 `json:"tier_written_bytes"`

	// ThroughputMBs is in MiB a second.
	ThroughputMBs     float64 `json:"throughput_mb_s"`
	RequestsPerSecond float64 `json:"requests_per_s"`
	MeanLatencyUS     float64 `json:"mean_latency_us"`
	P99LatencyUS      float64 `json:"p99_latency_us"`
	Seconds           float64 `json:"simulated_s"`
	Epochs            uint64  `json:"epochs"`

	Devices  []DeviceResult `json:"devices"`
	Timeline []Sample       `json:"timeline,omitempty"`
}

// DeviceResult is one device's part of a Result, over the whole trace.
type DeviceResult struct {
	Name         string `json:"name"`
	Model        string `json:"model"`
	PageAccesses int64  `json:"page_accesses"`
	PageMisses   int64  `json:"page_misses"`
	// Reads and Writes count calls to the device.
	Reads  int64 `json:"reads"`
	Writes int64 `json:"writes"`
	// WaitSeconds sums the calls' times, queueing included.
	WaitSeconds float64 `json:"wait_s"`
	// WriteWaitSeconds is the part of that which writes took.
	WriteWaitSeconds float64 `json:"write_wait_s"`
	MeanWaitUS       float64 `json:"mean_wait_us"`
	// Utilization is the fraction of its channels' time that the device was busy.
	Utilization float64 `json:"utilization"`
	// TierResidentBytes is the device's part of the tier at the end of the run.
	TierReadBytes     int64 `json:"tier_read_bytes"`
	TierResidentBytes int64 `json:"tier_resident_bytes"`
	// Partition is the device's partition at the end of the run.
	Partition
}

// Partition is a partition at one moment.
type Partition struct {
	State         string `json:"state"`
	TargetBytes   int64  `json:"target_bytes"`
	ResidentBytes int64  `json:"resident_bytes"`
}

// Sample describes the requests issued since the sample before, and the
// partitions at its own time.
type Sample struct {
	At                time.Duration `json:"at_ns"`
	ThroughputMBs     float64       `json:"throughput_mb_s"`
	RequestsPerSecond float64       `json:"requests_per_s"`
	MeanLatencyUS     float64       `json:"mean_latency_us"`
	// Requests, PageMisses, Errors and Epochs count from the start of the run.
	Requests   int64  `json:"requests"`
	PageMisses int64  `json:"page_misses"`
	Errors     int64  `json:"errors"`
	Epochs     uint64 `json:"epochs"`
	// Partitions is in the order of Result.Devices.
	Partitions []Partition `json:"partitions"`
	// DeviceMisses splits PageMisses by device.
	DeviceMisses []int64 `json:"-"`

	tally tally
}
