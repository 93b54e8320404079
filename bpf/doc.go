// Package bpf measures the latency of block devices with eBPF.
//
// A [Probe] sums, in the kernel, the reads and writes that any process sends
// to the disks it was given. A [Stream] also hands over each request. Both
// need Linux 5.10 or later with BTF, and CAP_BPF and CAP_PERFMON.
//
// The programs attach to the block layer's tracepoints and filter by disk.
// Where the kernel stamps a request's times itself, they keep no state for that
// request, and while that holds for every watched disk they trace completions
// only. The kernel stamps requests if the queue has iostats on, along with
// write-back throttling or the like. "ballast help probe" lists the limits.
//
// The compiled programs are embedded, so building needs no C compiler. They
// are dual licensed, MIT or GPL-2.0, because the kernel lets only GPL-compatible
// programs read its structures.
package bpf

// The programs read no registers, so one object file serves amd64 and arm64.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -type direction -type event probe probe.c -- -Wall -Werror
