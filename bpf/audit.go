package bpf

import (
	"sync"

	"github.com/prometheus/procfs/blockdevice"
)

// audit checks the probe's count of a disk's reads against the kernel's own,
// since some kernels withhold a few events from BPF programs without a trace.
// Writes cannot be checked: the kernel counts flushes among them.
type audit struct {
	disk  string
	first uint64

	mu   sync.Mutex
	most uint64
}

func newAudit(disk string) *audit {
	first, err := kernelReads(disk)
	if err != nil {
		return nil
	}
	return &audit{disk: disk, first: first}
}

func kernelReads(disk string) (uint64, error) {
	block, err := blockdevice.NewDefaultFS()
	if err != nil {
		return 0, err
	}
	stats, _, err := block.SysBlockDeviceStat(disk)
	return stats.ReadIOs, err
}

// reads returns how many the kernel has counted since the audit began.
func (a *audit) reads() uint64 {
	now, err := kernelReads(a.disk)
	if err != nil || now < a.first {
		return 0 // the disk went away
	}
	return now - a.first
}

// unseen returns the most by which the probe has ever trailed the kernel.
func (a *audit) unseen(kernel, probe uint64) uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.most = max(a.most, kernel-min(probe, kernel))
	return a.most
}
