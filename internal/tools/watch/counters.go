package watch

import (
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/procfs"
	"github.com/prometheus/procfs/blockdevice"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

// These say where a device's figures come from.
const (
	SourceProbe      = "ebpf"
	SourceDiskstats  = "diskstats"
	SourceMountstats = "mountstats"
)

// counters is one reading of the statistics that the kernel keeps by itself.
// They need no privileges, and have no histograms.
type counters struct {
	disks  map[string]blockdevice.IOStats
	mounts []*procfs.Mount
}

func readCounters(host topology.Host, devices []topology.Device) (counters, error) {
	c := counters{disks: map[string]blockdevice.IOStats{}}
	block, err := blockdevice.NewFS(host.Proc, host.Sys)
	if err != nil {
		return c, err
	}
	all, err := block.ProcDiskstats()
	if err != nil {
		return c, err
	}
	for _, disk := range all {
		c.disks[disk.DeviceName] = disk.IOStats
	}
	if !slices.ContainsFunc(devices, topology.Device.IsNFS) {
		return c, nil
	}
	proc, err := procfs.NewFS(host.Proc)
	if err != nil {
		return c, err
	}
	self, err := proc.Self()
	if err == nil {
		c.mounts, err = self.MountStats()
	}
	if err != nil {
		return c, fmt.Errorf("read mountstats: %w", err)
	}
	return c, nil
}

func milliseconds(n uint64) time.Duration { return time.Duration(n) * time.Millisecond }

// of returns the counters of each part of a device: each disk or path, or its NFS mount.
func (c counters) of(device topology.Device) []bpf.Stats {
	if device.IsNFS() {
		return []bpf.Stats{c.ofMount(device.Mounts)}
	}
	parts := make([]bpf.Stats, len(device.Disks))
	for i, name := range device.Disks {
		s := c.disks[name]
		parts[i].Reads = bpf.Totals{Count: s.ReadIOs, Bytes: s.ReadSectors * topology.SectorBytes, Service: milliseconds(s.ReadTicks)}
		parts[i].Writes = bpf.Totals{Count: s.WriteIOs, Bytes: s.WriteSectors * topology.SectorBytes, Service: milliseconds(s.WriteTicks)}
	}
	return parts
}

func (c counters) ofMount(points []string) (stats bpf.Stats) {
	for _, mount := range c.mounts {
		nfs, ok := mount.Stats.(*procfs.MountStatsNFS)
		if !ok || !slices.Contains(points, topology.Unescape(mount.Mount)) {
			continue
		}
		stats.Reads.Bytes, stats.Writes.Bytes = nfs.Bytes.ReadTotal, nfs.Bytes.WriteTotal
		for _, op := range nfs.Operations {
			totals := &stats.Reads
			switch op.Operation {
			case "READ", "READ_PLUS":
			case "WRITE":
				totals = &stats.Writes
			default:
				continue
			}
			queued := min(op.CumulativeQueueMilliseconds, op.CumulativeTotalRequestMilliseconds)
			totals.Count += op.Requests
			totals.Errors += op.Errors
			totals.Queue += milliseconds(queued)
			totals.Service += milliseconds(op.CumulativeTotalRequestMilliseconds - queued)
		}
		break
	}
	return stats
}

// delta returns what happened between two readings of a device's parts.
func delta(before, after []bpf.Stats) (sum bpf.Stats) {
	// diskstats prints its times in 32 bits.
	const wrap = (1 << 32) * time.Millisecond
	for i := range after {
		if after[i].Reads.Count < before[i].Reads.Count || after[i].Writes.Count < before[i].Writes.Count {
			continue // The device was removed or recreated.
		}
		part := after[i].Sub(before[i])
		for _, totals := range []*bpf.Totals{&part.Reads, &part.Writes} {
			if totals.Service < -wrap/2 {
				totals.Service += wrap
			}
			// NFS rounds its queue and total times separately, so their difference can fall.
			totals.Service = max(totals.Service, 0)
		}
		sum = sum.Add(part)
	}
	return sum
}
