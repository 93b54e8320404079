package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// fileCapabilities are those that a file system looks at.
	fileCapabilities = 1<<unix.CAP_CHOWN | 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_DAC_READ_SEARCH |
		1<<unix.CAP_FOWNER | 1<<unix.CAP_FSETID | 1<<unix.CAP_LINUX_IMMUTABLE | 1<<unix.CAP_SYS_ADMIN |
		1<<unix.CAP_SYS_RESOURCE | 1<<unix.CAP_MKNOD | 1<<unix.CAP_SETFCAP | 1<<unix.CAP_MAC_OVERRIDE
	// switchCapabilities are those that it takes to act as another user.
	switchCapabilities = 1<<unix.CAP_SETUID | 1<<unix.CAP_SETGID

	// rightsTimeout is how long a thread's groups are remembered.
	rightsTimeout = time.Second
	// maxRemembered bounds the threads whose rights are remembered.
	maxRemembered = 4096
)

// users lets a daemon that is root act as its callers. The source then applies
// its own rules: owners of new files, inherited groups, ACLs, quotas, reserved
// blocks and root squashing. The kernel has checked the modes as well, but on
// attributes up to a second old.
type users struct {
	self       fuse.Owner
	groups     []int
	held       capabilities
	uidMap     []byte // of the daemon's user namespace
	privileged bool

	mu      sync.Mutex
	threads map[fuse.Caller]rememberedRights
}

// rights are the credentials with which a caller acts on a source. The nil
// rights are the daemon's own.
type rights struct {
	daemon    *users
	owner     fuse.Owner
	groups    []int
	effective uint64 // of fileCapabilities
}

type rememberedRights struct {
	rights  *rights
	held    capabilities
	expires time.Time
}

type capabilities struct{ effective, permitted, inheritable uint64 }

func newUsers() *users {
	groups, _ := os.Getgroups() // cannot fail
	uidMap, _ := os.ReadFile("/proc/self/uid_map")
	held := capabilitiesOf(0)
	return &users{
		self:       fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())},
		groups:     groups,
		held:       held,
		uidMap:     uidMap,
		privileged: held.effective&switchCapabilities == switchCapabilities,
		threads:    map[fuse.Caller]rememberedRights{},
	}
}

// rightsOf finds the groups and capabilities that requests do not carry. It
// usually costs one system call.
func (u *users) rightsOf(caller *fuse.Caller) *rights {
	if !u.privileged {
		return nil
	}
	if caller.Pid == 0 { // the kernel itself, or a process that the daemon cannot see
		return u.anonymous(caller.Owner)
	}
	held := capabilitiesOf(caller.Pid)
	if caller.Owner == u.self && u.held.effective&^held.effective&fileCapabilities == 0 {
		return nil
	}
	now := time.Now()
	u.mu.Lock()
	known := u.threads[*caller]
	u.mu.Unlock()
	if known.held == held && now.Before(known.expires) {
		return known.rights
	}
	r := u.readRights(caller, held)
	// A thread that may change its groups, as a file server's does, is asked each time.
	if held.permitted&(1<<unix.CAP_SETGID) == 0 {
		u.mu.Lock()
		if len(u.threads) >= maxRemembered {
			clear(u.threads)
		}
		u.threads[*caller] = rememberedRights{r, held, now.Add(rightsTimeout)}
		u.mu.Unlock()
	}
	return r
}

// anonymous gives the rights that go with an owner alone.
func (u *users) anonymous(owner fuse.Owner) *rights {
	switch {
	case owner == u.self:
		return nil
	case owner.Uid == 0:
		return &rights{daemon: u, owner: owner, effective: fileCapabilities}
	}
	return &rights{daemon: u, owner: owner}
}

func (u *users) readRights(caller *fuse.Caller, held capabilities) *rights {
	// Capabilities in another user namespace, which anyone can make, count only there.
	if held.effective != 0 {
		if uidMap, _ := os.ReadFile(procFile(caller.Pid, "uid_map")); !bytes.Equal(uidMap, u.uidMap) {
			held.effective = 0
		}
	}
	status := statusOf(caller.Pid)
	if ids := field(status, "Uid"); len(ids) < 4 || ids[3] != strconv.Itoa(int(caller.Uid)) {
		// The thread acts for another user, whose groups /proc does not show: it
		// is in an overlay, or is the kernel's NFS server. If the thread itself may
		// pass over modes, the kernel's check of them has to do.
		r := u.anonymous(caller.Owner)
		if r != nil {
			r.effective |= held.effective & (1 << unix.CAP_DAC_OVERRIDE)
		}
		return r
	}
	r := &rights{daemon: u, owner: caller.Owner, effective: held.effective & fileCapabilities}
	for _, text := range field(status, "Groups") {
		if group, err := strconv.Atoi(text); err == nil {
			r.groups = append(r.groups, group)
		}
	}
	return r
}

// do runs work with the rights, on this thread alone. Calls must not nest.
func (r *rights) do(work func() error) error {
	if r == nil {
		return work()
	}
	u := r.daemon
	regroups := !slices.Equal(r.groups, u.groups)
	runtime.LockOSThread()
	defer func() {
		if err := become(u.self, u.groups, regroups, u.held); err != nil {
			// Nothing is safe while a thread has another user's rights.
			fmt.Fprintln(os.Stderr, "ballast: cannot take back the daemon's credentials:", err)
			os.Exit(1)
		}
		runtime.UnlockOSThread()
	}()
	held := u.held
	held.effective &= r.effective | ^uint64(fileCapabilities)
	if become(r.owner, r.groups, regroups, held) != nil || !actsAs(r.owner) {
		return unix.EPERM
	}
	return work()
}

// as runs work with the caller's rights.
func (u *users) as(caller *fuse.Caller, work func() error) error { return u.rightsOf(caller).do(work) }

// either runs work that the kernel has allowed: as the daemon, and as the caller
// if the source trusts the daemon less, as an NFS server does root.
func (u *users) either(caller *fuse.Caller, work func() error) error {
	err := work()
	if errors.Is(err, unix.EACCES) {
		if r := u.rightsOf(caller); r != nil {
			return r.do(work)
		}
	}
	return err
}

// search runs work that looks up names in a directory. The source checks the
// caller's right to, since the kernel went by a mode that may be a second old.
func (u *users) search(caller *fuse.Caller, work func() error) error {
	if caller.Pid == 0 { // Its groups are unknown, so the kernel's check has to do.
		return u.either(caller, work)
	}
	return u.as(caller, work)
}

// mayCreate refuses a caller whose file would belong to the daemon's user.
func (u *users) mayCreate(caller *fuse.Caller) error {
	if !u.privileged && caller.Uid != u.self.Uid {
		return unix.EPERM
	}
	return nil
}

// become uses the raw calls, which change one thread. Those of package syscall
// change them all. Capabilities come last, since setfsuid alters them.
func become(owner fuse.Owner, groups []int, regroups bool, held capabilities) error {
	if regroups {
		if err := unix.Setgroups(groups); err != nil {
			return err
		}
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SETFSGID, uintptr(owner.Gid), 0, 0)
	_, _, _ = unix.RawSyscall(unix.SYS_SETFSUID, uintptr(owner.Uid), 0, 0)
	sets := [2]unix.CapUserData{
		{Effective: uint32(held.effective), Permitted: uint32(held.permitted), Inheritable: uint32(held.inheritable)},
		{Effective: uint32(held.effective >> 32), Permitted: uint32(held.permitted >> 32), Inheritable: uint32(held.inheritable >> 32)},
	}
	return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
}

// actsAs checks setfsuid and setfsgid, which report no failure. Given an invalid
// ID, they return the one in force.
func actsAs(owner fuse.Owner) bool {
	uid, _, _ := unix.RawSyscall(unix.SYS_SETFSUID, ^uintptr(0), 0, 0)
	gid, _, _ := unix.RawSyscall(unix.SYS_SETFSGID, ^uintptr(0), 0, 0)
	return uint32(uid) == owner.Uid && uint32(gid) == owner.Gid
}

// capabilitiesOf describes a thread, or this one if thread is zero. One that has
// gone has none.
func capabilitiesOf(thread uint32) capabilities {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: int32(thread)}, &sets[0]) != nil {
		return capabilities{}
	}
	return capabilities{
		effective:   uint64(sets[0].Effective) | uint64(sets[1].Effective)<<32,
		permitted:   uint64(sets[0].Permitted) | uint64(sets[1].Permitted)<<32,
		inheritable: uint64(sets[0].Inheritable) | uint64(sets[1].Inheritable)<<32,
	}
}
