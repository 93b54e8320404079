package daemon

import (
	"os"
	"slices"
	"sync"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/shadow"
	"github.com/ballastcache/ballast/internal/shadow/machine"
	"github.com/ballastcache/ballast/internal/steer/memory"
)

// rival is the kernel's cache as it would be without the daemon.
type rival struct {
	once   sync.Once
	kernel *shadow.Kernel

	mu     sync.Mutex
	domain *memory.Domain // nil until the kernel caches above a mount
}

func (d *Daemon) newLedger(dev *device) *shadow.Ledger {
	d.rival.once.Do(func() { d.rival.kernel = shadow.NewKernel(d.rivalMemory, machine.Measure) })
	pageSize := uint64(d.cache.Stats().PageSize)
	return d.rival.kernel.NewLedger(func() shadow.Source {
		stats := dev.partition.Stats()
		return shadow.Source{
			Reads: stats.Reads, ReadBytes: stats.ReadBytes, ReadTime: stats.ReadTime, ReadAheadHits: stats.ReadAheadHits * pageSize,
			TierBytes: dev.tier.Load().ReadBytes(), Tiered: dev.tier.Load() != nil || dev.peerBytes.Load() > 0,
		}
	})
}

// rivalMemory is the daemon's memory, and what the kernel has above the mount.
func (d *Daemon) rivalMemory() int64 {
	own, held, above := d.cache.Stats().Size, int64(0), false
	d.mu.Lock()
	devices := slices.Clone(d.devices)
	d.mu.Unlock()
	for _, dev := range devices {
		held += dev.partition.Stats().Resident
		above = above || dev.usesKernelCache && dev.mount.Load() != nil
	}
	r := &d.rival
	r.mu.Lock()
	defer r.mu.Unlock()
	if above && r.domain == nil {
		r.domain, _ = memory.Find() // Without it, the estimate favours the daemon.
	}
	if above && r.domain != nil {
		own = max(own, held+r.domain.Reclaimable()+r.domain.Free())
	}
	return own + max(memory.HeldBy(os.Getpid())-held, 0)
}

func (dev *device) describeSaving(status *admin.DeviceStatus) {
	balance := dev.ledger.Balance()
	status.SavedSeconds, status.OverheadSeconds = balance.Saved.Seconds(), balance.Overhead.Seconds()
	status.Trips, status.UnpricedReads = balance.Trips, balance.UnpricedReads
	status.WrittenBytes, status.WriteLatencyUS = balance.WrittenBytes, balance.WriteLatency.Seconds()*1e6
}
