package cluster

import (
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/storage/traffic"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Counts cover the whole trace. All but Requests and Messages are in pages.
type Counts struct {
	Requests     int64 `json:"requests"`
	PageAccesses int64 `json:"page_accesses"`
	// PageMisses are the reads and writes that missed their own node's cache.
	PageMisses int64 `json:"page_misses"`

	// Each page read is local, from a peer or from the origin.
	LocalReads  int64 `json:"local_reads"`
	PeerReads   int64 `json:"peer_reads"`
	OriginReads int64 `json:"origin_reads"`
	// An origin read is hot if the cluster had the page before, and else cold.
	HotMisses  int64 `json:"hot_misses"`
	ColdMisses int64 `json:"cold_misses"`
	// DiskReads are the origin reads that missed the server's cache.
	DiskReads int64 `json:"disk_reads"`

	// Referrals are the pages asked of a supposed holder, and WrongReferrals
	// those that it lacked.
	Referrals      int64 `json:"referrals"`
	WrongReferrals int64 `json:"wrong_referrals"`
	// ForwardedPages are the victims sent to another cache.
	ForwardedPages int64 `json:"forwarded_pages"`
	// Messages count requests and replies alike.
	Messages int64 `json:"messages"`
}

// Result is what one run measured. Throughput and latency leave out the warm-up.
type Result struct {
	Policy     string `json:"policy"`
	Coop       string `json:"coop"`
	CacheBytes int64  `json:"cache_bytes"` // for each node
	Counts

	ThroughputMBs     float64 `json:"throughput_mb_s"` // MiB a second, of all nodes
	RequestsPerSecond float64 `json:"requests_per_s"`
	MeanLatencyUS     float64 `json:"mean_latency_us"`
	P99LatencyUS      float64 `json:"p99_latency_us"`
	Seconds           float64 `json:"simulated_s"`
	// WrongReferralRatio is the fraction of referrals that missed, after the warm-up.
	WrongReferralRatio float64 `json:"wrong_referral_ratio"`

	// The fractions of the time that the busiest disk and the server's link were busy.
	DiskUtilization       float64 `json:"origin_disk_utilization"`
	OriginLinkUtilization float64 `json:"origin_link_utilization"`

	// MessagesPerRead divides all messages by the read requests.
	MessagesPerRead float64 `json:"messages_per_read"`
	// DirectoryRequests are the lookups, offers and notices received.
	DirectoryRequests        int64 `json:"directory_requests"`
	BusiestDirectoryRequests int64 `json:"busiest_directory_requests"`
	// DirectoryBytes is the memory of every node's part, at the end.
	DirectoryBytes        int64 `json:"directory_bytes"`
	LargestDirectoryBytes int64 `json:"largest_directory_bytes"`
	// BusiestPeerReads is the most pages that one node supplied to others.
	BusiestPeerReads int64 `json:"busiest_peer_reads"`

	Nodes []NodeResult `json:"nodes"`
}

// NodeResult is one node's part of a Result.
type NodeResult struct {
	Requests      int64   `json:"requests"`
	MeanLatencyUS float64 `json:"mean_latency_us"`
	SuppliedPages int64   `json:"supplied_pages"`
	// Speedup is the node's gain from cooperating, or its loss if below 1. See CompareWith.
	Speedup float64 `json:"speedup,omitempty"`
}

// MeanLatency returns MeanLatencyUS as a duration.
func (r Result) MeanLatency() time.Duration { return time.Duration(r.MeanLatencyUS * 1e3) }

// CompareWith sets each node's Speedup from a run of the same workload without
// cooperation. A node with no request after the warm-up has none.
func (r *Result) CompareWith(noCooperation Result) {
	for i := range r.Nodes {
		if n := &r.Nodes[i]; n.MeanLatencyUS > 0 {
			n.Speedup = noCooperation.Nodes[i].MeanLatencyUS / n.MeanLatencyUS
		}
	}
}

// SpeedupRange returns the least and greatest Speedup of any node that has one.
func (r *Result) SpeedupRange() (least, most float64) {
	for _, n := range r.Nodes {
		if n.Speedup > 0 && (least == 0 || n.Speedup < least) {
			least = n.Speedup
		}
		most = max(most, n.Speedup)
	}
	return least, most
}

type waits struct {
	count int64
	total float64 // nanoseconds
}

func (w *waits) add(d time.Duration) { w.count, w.total = w.count+1, w.total+float64(d) }
func (w waits) meanUS() float64      { return w.total / float64(max(w.count, 1)) / 1e3 }

type hostTally struct {
	waits
	supplied, directoryRequests int64
	linkBusy                    time.Duration
}

type meter struct {
	Counts
	atWarm    Counts
	warmup    int64 // requests
	reads     int64
	waits     waits
	latencies traffic.Histogram

	warm, end time.Duration
	bytes     float64
}

// add records a finished request. Its latency counts as warm-up by its position
// in the trace, and not by when it finished, so that every strategy is judged on
// the same requests.
func (m *meter) add(client *host, r *request, position int, now, latency time.Duration) {
	if m.Requests++; m.Requests <= m.warmup {
		m.warm, m.atWarm = now, m.Counts
	} else {
		m.bytes += float64(r.length)
	}
	m.end = now
	if !r.write {
		m.reads++
	}
	if int64(position) >= m.warmup {
		m.waits.add(latency)
		m.latencies.Add(latency)
		client.tally.add(latency)
	}
}

func (e *engine) countOriginRead(extent coop.Extent) {
	e.meter.OriginReads += int64(extent.Count)
	for p := range extent.Pages() {
		if e.seen.Get(p.Object, p.Index) != 0 {
			e.meter.HotMisses++
		} else {
			e.meter.ColdMisses++
			e.seen.Set(p.Object, p.Index, 1)
		}
	}
}

// countPart records the verdict of host h on part of a read.
func (e *engine) countPart(h *host, kind coop.Kind, part *coop.Part) {
	pages := int64(part.Extent.Count)
	if kind == coop.Fetch {
		e.meter.Referrals += pages
	}
	switch {
	case !part.Verdict.CarriesBytes():
		if kind == coop.Fetch {
			e.meter.WrongReferrals += pages
		}
	case part.Verdict == coop.Loaded || h == e.server:
		e.countOriginRead(part.Extent)
	default:
		e.meter.PeerReads += pages
		h.tally.supplied += pages
	}
}

func (e *engine) result() Result {
	m := &e.meter
	seconds := max(m.end-m.warm, 1).Seconds()
	r := Result{
		Policy: e.Policy, Coop: e.strategy.Name, CacheBytes: e.CacheBytes, Counts: m.Counts,
		ThroughputMBs:         m.bytes / size.MiB / seconds,
		RequestsPerSecond:     float64(m.Requests-m.warmup) / seconds,
		MeanLatencyUS:         m.waits.meanUS(),
		P99LatencyUS:          float64(m.latencies.Quantile(0.99)) / 1e3,
		Seconds:               m.end.Seconds(),
		WrongReferralRatio:    float64(m.WrongReferrals-m.atWarm.WrongReferrals) / float64(max(m.Referrals-m.atWarm.Referrals, 1)),
		OriginLinkUtilization: float64(e.server.tally.linkBusy) / float64(max(m.end, 1)),
		MessagesPerRead:       float64(m.Messages) / float64(max(m.reads, 1)),
	}
	for _, h := range e.hosts {
		for _, d := range h.disks {
			r.DiskUtilization = max(r.DiskUtilization, d.Utilization(m.end))
		}
		_, bytes := h.node.DirectorySize()
		r.DirectoryBytes += bytes
		r.LargestDirectoryBytes = max(r.LargestDirectoryBytes, bytes)
		r.DirectoryRequests += h.tally.directoryRequests
		r.BusiestDirectoryRequests = max(r.BusiestDirectoryRequests, h.tally.directoryRequests)
		r.BusiestPeerReads = max(r.BusiestPeerReads, h.tally.supplied)
	}
	for i, h := range e.nodes {
		r.Nodes = append(r.Nodes, NodeResult{Requests: int64(len(e.workload.byNode[i])), MeanLatencyUS: h.tally.meanUS(), SuppliedPages: h.tally.supplied})
	}
	return r
}
