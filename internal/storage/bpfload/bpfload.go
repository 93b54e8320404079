// Package bpfload loads eBPF programs, and turns the kernel's refusals into
// errors that name their cure.
package bpfload

import (
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

// unavailableError says in one line why the probe cannot run here. It matches
// [os.ErrPermission] or [errors.ErrUnsupported].
type unavailableError struct {
	message string
	kind    error
}

func (r unavailableError) Error() string { return r.message }
func (r unavailableError) Unwrap() error { return r.kind }

var (
	errPrivileges = unavailableError{"the eBPF probe needs CAP_BPF and CAP_PERFMON: run as root, or grant them with 'setcap cap_bpf,cap_perfmon+ep PROGRAM'", os.ErrPermission}
	errForbidden  = unavailableError{"the kernel refused the eBPF probe despite its capabilities: allow bpf() in the container or security policy, and before Linux 5.11 raise 'ulimit -l'", os.ErrPermission}
	// ErrNoBTF is the answer of a kernel that does not describe its types.
	ErrNoBTF = unavailableError{"the eBPF probe needs the kernel's BTF in /sys/kernel/btf/vmlinux: boot Linux 5.10 or later built with CONFIG_DEBUG_INFO_BTF", errors.ErrUnsupported}
)

// privileged reports whether this thread holds the capabilities to trace.
func privileged() bool {
	return HasCapability(unix.CAP_SYS_ADMIN) || HasCapability(unix.CAP_BPF) && HasCapability(unix.CAP_PERFMON)
}

// HasCapability reports whether this thread holds a capability.
func HasCapability(capability uint) bool {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return true // Try to load, and let the kernel decide.
	}
	return sets[capability/32].Effective>>(capability%32)&1 == 1
}

// Explain turns the kernel's refusal to load or attach into an error that says
// what to do about it.
func Explain(err error) error {
	var rejected *ebpf.VerifierError
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) && !errors.As(err, &rejected) {
		return errForbidden
	}
	return unavailableError{fmt.Sprintf("the eBPF probe needs Linux 5.10 or later with CONFIG_BPF_EVENTS, and this kernel answered: %v", err), errors.ErrUnsupported}
}

// Load puts the programs and maps into the kernel, and attaches nothing.
// It first lets adapt fit them to this kernel.
func Load(spec *ebpf.CollectionSpec, adapt func(*ebpf.CollectionSpec, *btf.Spec) error) (*ebpf.Collection, error) {
	if !privileged() {
		return nil, errPrivileges
	}
	kernel, err := btf.LoadKernelSpec()
	if err != nil {
		return nil, ErrNoBTF
	}
	if err := adapt(spec, kernel); err != nil {
		return nil, Explain(err)
	}
	// Only kernels before 5.11 charge maps to RLIMIT_MEMLOCK, and the current limit may
	// be enough, so a failure is ignored.
	_ = rlimit.RemoveMemlock()
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{
		Programs: ebpf.ProgramOptions{KernelTypes: kernel},
	})
	if err != nil {
		return nil, Explain(err)
	}
	return collection, nil
}
