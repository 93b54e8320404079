package daemon

import (
	"cmp"
	"os"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/release"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Status describes the daemon. It never waits for a device.
func (d *Daemon) Status() admin.Status {
	stats := d.cache.Stats()
	memory, _ := size.MemoryLimit()
	status := admin.Status{
		Mode:          admin.ModeServe,
		MemoryBytes:   memory,
		Version:       release.Version(),
		PID:           os.Getpid(),
		UptimeSeconds: time.Since(d.started).Seconds(),
		Policy:        stats.Policy,
		CacheBytes:    stats.Size,
		PageBytes:     stats.PageSize,
		Epochs:        stats.Epochs,
		Window:        stats.Window,
		Threshold:     stats.Threshold,
		Increment:     stats.Increment,
		Devices:       []admin.DeviceStatus{},
		Members:       d.members(),
		Tier:          d.tierStatus(),
	}
	for _, c := range d.Config().Devices {
		entry := admin.DeviceStatus{Name: c.Name, Source: c.Source, State: "cool", Reason: "Its source is not open.", LatencySource: config.LatencySelf}
		dev := d.deviceNamed(c.Name)
		if dev != nil {
			entry = d.deviceStatus(dev, c)
		}
		d.describeHealth(&entry, dev)
		status.Devices = append(status.Devices, entry)
	}
	d.paths.Describe(&status)
	return status
}

func (d *Daemon) deviceStatus(dev *device, c config.Device) admin.DeviceStatus {
	stats := dev.partition.Stats()
	status := admin.DeviceStatus{
		Name:      c.Name,
		Source:    c.Source,
		SizeBytes: dev.volume.Size(),
		ReadOnly:  dev.volume.ReadOnly(),
		WriteBack: c.WriteBack,
		Clients:   d.clientsOf(dev),

		State:         stats.State.String(),
		Reason:        stats.Reason,
		TargetBytes:   stats.Target,
		ResidentBytes: stats.Resident,
		DirtyBytes:    stats.Dirty,
		MinBytes:      int64(c.Min),
		MaxBytes:      int64(c.Max),
		Weight:        cmp.Or(c.Weight, 1),

		Hits:               stats.Hits,
		Misses:             stats.Misses,
		OriginReads:        stats.Reads,
		OriginReadBytes:    stats.ReadBytes,
		OriginReadSeconds:  stats.ReadTime.Seconds(),
		OriginWrites:       stats.Writes,
		OriginWrittenBytes: stats.WrittenBytes,
		ReadAheadBytes:     stats.ReadAheadBytes,
		ReadAheadHits:      stats.ReadAheadHits,
		PeerReadBytes:      dev.peerBytes.Load(),
		ReadErrors:         stats.ReadErrors,
		WriteErrors:        stats.WriteErrors,
	}
	dev.describeFaults(&status)
	dev.describeSaving(&status)
	inTier := dev.tier.Load().Status()
	status.TierReadBytes, status.TierResidentBytes, status.TierNote = inTier.ReadBytes, inTier.Resident, inTier.Note
	d.meter.describe(dev, &status)
	return status
}

func (d *Daemon) describeHealth(status *admin.DeviceStatus, dev *device) {
	if monitor := d.currentMonitor(status.Name); monitor != nil {
		report := monitor.Report()
		status.Health, status.Problems, status.StalledSeconds = report.State, report.Problems, report.Waited.Seconds()
		if status.LastError = report.LastError; report.LastError != "" {
			status.LastErrorAgeSeconds = time.Since(report.LastErrorAt).Seconds()
		}
	}
	if dev == nil {
		status.Health = health.Absent
	} else if size := dev.grownTo.Load(); size > status.SizeBytes {
		status.SourceSizeBytes = size
	}
}
