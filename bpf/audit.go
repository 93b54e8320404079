package bpf

import (
	"sync"

	"github.com/prometheus/procfs/blockdevice"
)

// audit checks the probe's count of a disk's reads against the kernel's own
// count, because some kernels silently withhold a few events from BPF programs.
// Writes cannot be checked, because the kernel counts flushes as writes.
type audit struct {
	disk     string
	baseline uint64

	mu         sync.Mutex
	largestGap uint64
}

func newAudit(disk string) *audit {
	baseline, err := kernelReads(disk)
	if err != nil {
		return nil
	}
	return &audit{disk: disk, baseline: baseline}
}

func kernelReads(disk string) (uint64, error) {
	block, err := blockdevice.NewDefaultFS()
	if err != nil {
		return 0, err
	}
	stats, _, err := block.SysBlockDeviceStat(disk)
	return stats.ReadIOs, err
}

// reads returns the reads that the kernel has counted since the audit began.
func (a *audit) reads() uint64 {
	now, err := kernelReads(a.disk)
	if err != nil || now < a.baseline {
		return 0 // The disk was removed.
	}
	return now - a.baseline
}

// missedReads returns the largest gap so far between the kernel's count and the probe's.
func (a *audit) missedReads(kernel, probe uint64) uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.largestGap = max(a.largestGap, kernel-min(probe, kernel))
	return a.largestGap
}
