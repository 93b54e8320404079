package admin

import "net/http"

// GetStatus describes the daemon. It never waits for a device.
var GetStatus = Route[None, Status]{Method: http.MethodGet, Path: "/v1/status"}

// The values of [Status.Mode].
const (
	ModeServe = "serve"
	ModeSteer = "steer"
)

// Status is what `ballast status --json` prints.
type Status struct {
	// Mode is ModeServe or ModeSteer.
	Mode          string  `json:"mode"`
	Version       string  `json:"version"`
	PID           int     `json:"pid"`
	UptimeSeconds float64 `json:"uptime_s"`
	Policy        string  `json:"policy"`
	CacheBytes    int64   `json:"cache_bytes"`
	PageBytes     int     `json:"page_bytes"`
	Epochs        uint64  `json:"epochs"`
	// These are the policy's current W, T and I, whether pinned or adapted.
	Window    int     `json:"window"`
	Threshold float64 `json:"threshold"`
	Increment int     `json:"increment"`
	// MemoryBytes is the memory of the host, or of the daemon's cgroup if that has less.
	MemoryBytes int64 `json:"memory_bytes"`
	// DryRun is set if steering only watches.
	DryRun bool `json:"dry_run,omitempty"`
	// Notes are sentences about the daemon as a whole.
	Notes []string `json:"notes,omitempty"`

	Devices []DeviceStatus `json:"devices"`
	// Tier is nil without --tier.
	Tier *TierStatus `json:"tier,omitempty"`
	// Members are the nodes that are alive, this one included, if it has peers.
	Members []Member `json:"members,omitempty"`
}

// TierStatus describes the SSD tier.
type TierStatus struct {
	Dir string `json:"dir"`
	// State is ok, loading, read-only or bypassed, and Problems say why.
	State    string   `json:"state"`
	Problems []string `json:"problems,omitempty"`
	// CapacityBytes is the part of SizeBytes that can hold pages.
	SizeBytes     int64 `json:"size_bytes"`
	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	// LatencyUS is the measured time of one small read.
	LatencyUS float64 `json:"latency_us"`
	// WrittenBytes counts the last 24 hours, against BudgetBytes.
	WrittenBytes  int64  `json:"written_bytes"`
	BudgetBytes   int64  `json:"budget_bytes"`
	DamagedBlocks uint64 `json:"damaged_blocks"`
}

// Member is one node of a cluster.
type Member struct {
	Address string `json:"address"`
	Self    bool   `json:"self"`
	Coop    string `json:"coop"`
	// Unresponsive is set while this node avoids the member because a call to it failed.
	Unresponsive bool `json:"unresponsive"`
}

// DeviceStatus is one device of a [Status]. Counts run from when it was added.
type DeviceStatus struct {
	Name   string `json:"name"`
	Source string `json:"source"`
	// SizeBytes is 0 for a directory.
	SizeBytes int64 `json:"size_bytes"`
	ReadOnly  bool  `json:"read_only"`
	WriteBack bool  `json:"writeback"`
	// Clients counts NBD connections and open files.
	Clients int `json:"clients"`

	State         string  `json:"state"`
	Reason        string  `json:"reason"`
	TargetBytes   int64   `json:"target_bytes"`
	ResidentBytes int64   `json:"resident_bytes"`
	DirtyBytes    int64   `json:"dirty_bytes"`
	PinnedBytes   int64   `json:"pinned_bytes"`
	MinBytes      int64   `json:"min_bytes"`
	MaxBytes      int64   `json:"max_bytes"`
	Weight        float64 `json:"weight"`

	// Health is "ok", "failing", "stalled" or "absent". Problems gives the cause
	// and the cure of each thing that is wrong now.
	Health         string   `json:"health,omitempty"`
	Problems       []string `json:"problems,omitempty"`
	StalledSeconds float64  `json:"stalled_s,omitempty"`
	// LastError is the latest failure, even if it has passed.
	LastError           string  `json:"last_error,omitempty"`
	LastErrorAgeSeconds float64 `json:"last_error_age_s,omitempty"`
	// SourceSizeBytes is set while the source is larger than SizeBytes.
	SourceSizeBytes int64 `json:"source_size_bytes,omitempty"`

	// Faults lists the injected faults, and Fault is the newest of them, if any.
	Fault  *ActiveFault  `json:"fault,omitempty"`
	Faults []ActiveFault `json:"faults,omitempty"`

	// Hits and Misses count pages.
	Hits               uint64  `json:"hits"`
	Misses             uint64  `json:"misses"`
	OriginReads        uint64  `json:"origin_reads"`
	OriginReadBytes    uint64  `json:"origin_read_bytes"`
	OriginReadSeconds  float64 `json:"origin_read_s"`
	OriginWrites       uint64  `json:"origin_writes"`
	OriginWrittenBytes uint64  `json:"origin_written_bytes"`
	ReadAheadBytes     uint64  `json:"readahead_bytes"`
	PeerReadBytes      uint64  `json:"peer_read_bytes"`
	TierReadBytes      uint64  `json:"tier_read_bytes"`
	ReadErrors         uint64  `json:"read_errors"`
	WriteErrors        uint64  `json:"write_errors"`

	// SavedSeconds estimates the waiting that programs were spared, against the
	// kernel's cache with the same memory. It is negative if Ballast added more.
	SavedSeconds float64 `json:"saved_s"`
	// Trips counts the requests for which a program waited on the daemon. OverheadSeconds
	// is the time that they lost by that, which has been taken off SavedSeconds.
	Trips           uint64  `json:"trips"`
	OverheadSeconds float64 `json:"overhead_s"`
	// UnpricedReads estimates the reads that the kernel would have sent to the source,
	// while none has been timed. They enter SavedSeconds once one has.
	UnpricedReads uint64 `json:"unpriced_reads"`
	// ReadAheadHits are those of Hits that were the first use of a page read ahead.
	ReadAheadHits uint64 `json:"readahead_hits"`
	// WrittenBytes is what programs have written, and WriteLatencyUS the recent
	// mean time of a write. Under `steer`, both are mostly those of the disk.
	WrittenBytes   uint64  `json:"written_bytes"`
	WriteLatencyUS float64 `json:"write_latency_us"`

	// Steering is nil under `serve`.
	Steering *Steering `json:"steering,omitempty"`

	TierResidentBytes int64 `json:"tier_resident_bytes,omitempty"`
	// TierNote says why the device gets less from the tier than one might expect.
	TierNote string `json:"tier_note,omitempty"`

	// LatencySource is "ebpf" if the probe watches the Disks under the device.
	// If not it is "self", and LatencyNote says why.
	LatencySource string   `json:"latency_source"`
	LatencyNote   string   `json:"latency_note,omitempty"`
	Disks         []string `json:"disks,omitempty"`
	// MeanLatencyUS is the larger of OwnLatencyUS and ProbeLatencyUS.
	MeanLatencyUS  float64 `json:"mean_latency_us"`
	OwnLatencyUS   float64 `json:"own_latency_us"`
	ProbeLatencyUS float64 `json:"probe_latency_us"`
}

// Steering is what `steer` adds to a [DeviceStatus].
type Steering struct {
	// Yields is set while the device gives up pages for the sake of a slower one.
	Yields bool `json:"yields"`
	// DroppedBytes is what Ballast has asked the kernel to drop, and ReclaimedBytes
	// what the kernel has evicted by itself.
	DroppedBytes   uint64 `json:"dropped_bytes"`
	ReclaimedBytes uint64 `json:"reclaimed_bytes"`
	// WouldSaveSeconds is the waiting that a dry run would have saved, or if
	// negative have added.
	WouldSaveSeconds float64 `json:"would_save_s"`
	// LostEvents found the probe's buffer full. Their pages are left to the kernel.
	LostEvents uint64 `json:"lost_events"`
	// Note says what keeps the device from being steered in full.
	Note string `json:"note,omitempty"`
}
