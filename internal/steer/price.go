package steer

import (
	"slices"
	"time"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

// Where a device's price comes from.
const (
	byProbe      = "ebpf"
	byMountstats = "mountstats"
	byOwnTiming  = "self"
)

const (
	// priceDecay, at each plan, gives a reading a half-life of about a second.
	priceDecay = 0.87
	// priceMemory is how many reads a price remembers however long ago they were.
	priceMemory = 4
)

// requests is a running total of a device's reads, or of its writes.
type requests struct {
	count uint64
	total time.Duration
	bytes uint64 // sent to the device
}

// price turns running totals into what a miss costs now.
type price struct {
	last        requests
	lastExtents uint64
	seen        requests // since the device was added

	weight, sum       float64 // recent reads, and their nanoseconds
	requests, extents float64 // recent reads, and the extents that missed

	// means has the mean time of a read in each of the last intervals that had any.
	means     [15]time.Duration
	intervals int
}

// assume gives a first price, from reads that came before the start.
func (p *price) assume(earlier requests) {
	if earlier.count > 0 {
		p.weight, p.sum = 1, max(float64(earlier.total)/float64(earlier.count), float64(10*time.Microsecond))
	}
}

func (p *price) update(now requests, extents uint64) {
	if now.count < p.last.count || now.total < p.last.total || now.bytes < p.last.bytes {
		p.last = now // the counters have started again
	}
	count, total := float64(now.count-p.last.count), float64(now.total-p.last.total)
	p.seen = requests{p.seen.count + uint64(count), p.seen.total + time.Duration(total), p.seen.bytes + now.bytes - p.last.bytes}
	if count > 0 {
		p.means[p.intervals%len(p.means)] = time.Duration(total / count)
		p.intervals++
	}
	keep := min(1, max(priceDecay, priceMemory/p.weight))
	// A device that has recovered is hardly read, since the cache has all its
	// pages. So believe it soon: a price that is too low corrects itself by misses.
	if count > 0 && 3*total/count < float64(p.latency()) && p.weight <= 2*priceMemory {
		keep = min(keep, 1/p.weight)
	}
	p.weight, p.sum = p.weight*keep+count, p.sum*keep+total
	if missed := float64(extents - p.lastExtents); missed+count > 0 {
		p.requests, p.extents = p.requests*priceDecay+count, p.extents*priceDecay+missed
	}
	p.last, p.lastExtents = now, extents
}

// latency is the recent mean time of a read, or 0 if there has been none.
func (p *price) latency() time.Duration {
	if p.weight == 0 {
		return 0
	}
	return time.Duration(p.sum / p.weight)
}

// usual is like latency, but a few slow moments do not raise it. Any disk has
// those, behind a burst of writes, and they do not make it a slow device. Nor do
// the reads from before the start, so it is 0 until one has been measured.
func (p *price) usual() time.Duration {
	if p.intervals == 0 {
		return 0
	}
	means := p.means
	known := means[:min(p.intervals, len(means))]
	slices.Sort(known)
	return min(p.latency(), known[(len(known)-1)/2])
}

// cost is the waiting for one extent. One read may fetch many.
func (p *price) cost() time.Duration {
	return time.Duration(float64(p.latency()) * min(1, (p.requests+1)/(p.extents+1)))
}

// updatePrices reads every device's counters.
func (s *Steerer) updatePrices() {
	var nfs []*procfs.Mount
	if slices.ContainsFunc(s.devices, func(d *device) bool { return d.pricedBy == byMountstats }) {
		nfs = mountStats()
	}
	for _, d := range s.devices {
		if !d.isMounted() {
			continue
		}
		s.updateCounts(d)
		reads, writes := s.requestsOf(d, nfs)
		if reads != d.price.last || writes != d.writes.last || !slices.ContainsFunc(d.fileSystem.Disks, topology.Local().IsBusy) {
			d.answered = s.model.now
		}
		d.price.update(reads, d.share.missedExtents)
		d.writes.update(writes, 0)
		d.share.cost = d.price.cost()
	}
}

func (s *Steerer) requestsOf(d *device, nfs []*procfs.Mount) (reads, writes requests) {
	switch d.pricedBy {
	case byMountstats:
		return nfsRequests(nfs, d.fileSystem.Mounts, "READ", "READ_PLUS"), nfsRequests(nfs, d.fileSystem.Mounts, "WRITE")
	case byOwnTiming:
		return requests{count: d.counts.Waits, total: d.counts.Waited}, writes
	}
	var sum bpf.Stats
	for _, disk := range d.fileSystem.Disks {
		if stats, err := s.disks.Stats(disk); err == nil {
			sum = sum.Add(stats)
		}
	}
	return requests{sum.Reads.Count, sum.Reads.Queue + sum.Reads.Service, 0}, requests{sum.Writes.Count, sum.Writes.Queue + sum.Writes.Service, sum.Writes.Bytes}
}

// mountStats sends no request to a server.
func mountStats() (mounts []*procfs.Mount) {
	if self, err := procfs.Self(); err == nil {
		mounts, _ = self.MountStats()
	}
	return mounts
}

func nfsRequests(mounts []*procfs.Mount, points []string, operations ...string) (sum requests) {
	for _, mount := range mounts {
		nfs, ok := mount.Stats.(*procfs.MountStatsNFS)
		if !ok || !slices.Contains(points, topology.Unescape(mount.Mount)) {
			continue
		}
		for _, op := range nfs.Operations {
			if slices.Contains(operations, op.Operation) {
				sum.count += op.Requests
				sum.bytes += op.BytesSent
				sum.total += time.Duration(op.CumulativeTotalRequestMilliseconds) * time.Millisecond
			}
		}
		break // the other mounts share these counters
	}
	return sum
}
