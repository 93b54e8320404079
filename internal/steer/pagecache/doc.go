// Package pagecache follows the kernel's page cache with eBPF: which pages of
// which files come in, are used, and leave. It changes nothing.
//
// It needs Linux 6.1 or later with BTF, and CAP_BPF and CAP_PERFMON.
package pagecache

// The programs read no registers, so one object serves amd64 and arm64.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -type event probe probe.c -- -Wall -Werror -Wno-parentheses
