package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// users lets a daemon that is root act as its callers. The source then applies
// its own rules: owners of new files, inherited groups, ACLs, root squashing.
// The kernel has checked the modes as well, but on attributes a second old.
type users struct {
	self       fuse.Owner
	groups     []int
	privileged bool
}

func newUsers() *users {
	groups, _ := os.Getgroups() // cannot fail
	return &users{
		self:       fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())},
		groups:     groups,
		privileged: capable(unix.CAP_SETUID) && capable(unix.CAP_SETGID),
	}
}

func (u *users) differs(caller *fuse.Caller) bool { return u.privileged && caller.Owner != u.self }

// as runs work with the caller's credentials, on this thread alone.
func (u *users) as(caller *fuse.Caller, work func() error) error {
	if !u.differs(caller) {
		return work()
	}
	groups := groupsOf(caller)
	runtime.LockOSThread()
	defer func() {
		if err := become(u.self, u.groups); err != nil {
			// Nothing is safe while a thread has another user's rights.
			fmt.Fprintln(os.Stderr, "ballast: cannot take back the daemon's credentials:", err)
			os.Exit(1)
		}
		runtime.UnlockOSThread()
	}()
	if err := become(caller.Owner, groups); err != nil {
		return unix.EPERM
	}
	return work()
}

// either runs work that the kernel has allowed: as the daemon, and as the caller
// if the source trusts the daemon less, as an NFS server does root.
func (u *users) either(caller *fuse.Caller, work func() error) error {
	err := work()
	if errors.Is(err, unix.EACCES) && u.differs(caller) {
		return u.as(caller, work)
	}
	return err
}

// mayCreate refuses a caller whose file would belong to the daemon's user.
func (u *users) mayCreate(caller *fuse.Caller) error {
	if !u.privileged && caller.Uid != u.self.Uid {
		return unix.EPERM
	}
	return nil
}

// become uses the raw calls, which change one thread. Those of package syscall
// change them all.
func become(owner fuse.Owner, groups []int) error {
	err := errors.Join(unix.Setgroups(groups), unix.Setfsgid(int(owner.Gid)), unix.Setfsuid(int(owner.Uid)))
	// The last two report no failure, but say what is in force.
	uid, _ := unix.SetfsuidRetUid(-1)
	gid, _ := unix.SetfsgidRetGid(-1)
	if err == nil && (uint32(uid) != owner.Uid || uint32(gid) != owner.Gid) {
		return unix.EPERM
	}
	return err
}

// statusOf returns what /proc says of a thread, or nothing if it is gone or in
// a namespace that the daemon cannot see.
func statusOf(thread uint32) []byte {
	text, _ := os.ReadFile("/proc/" + strconv.Itoa(int(thread)) + "/status")
	return text
}

func field(status []byte, name string) []string {
	_, rest, _ := bytes.Cut(status, []byte("\n"+name+":"))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	return strings.Fields(string(line))
}

// groupsOf finds the supplementary groups, which requests do not carry. A
// thread that acts for another user, such as an overlay's, gets none.
func groupsOf(caller *fuse.Caller) (groups []int) {
	status := statusOf(caller.Pid)
	if ids := field(status, "Uid"); len(ids) < 4 || ids[3] != strconv.Itoa(int(caller.Uid)) {
		return nil
	}
	for _, text := range field(status, "Groups") {
		if group, err := strconv.Atoi(text); err == nil {
			groups = append(groups, group)
		}
	}
	return groups
}

// dying reports whether a signal is about to end a thread.
func dying(thread uint32) bool {
	pending := field(statusOf(thread), "SigPnd")
	if len(pending) == 0 {
		return false
	}
	signals, _ := strconv.ParseUint(pending[0], 16, 64)
	return signals&(1<<(unix.SIGKILL-1)) != 0
}

// await waits for done, and reports false if the caller is killed first. Other
// signals must not fail a request: programs expect no EINTR from a file.
func await(done, interrupted <-chan struct{}, thread uint32) bool {
	select {
	case <-done:
		return true
	case <-interrupted:
	}
	// The kernel tells of the first signal only.
	poll := time.NewTicker(100 * time.Millisecond)
	defer poll.Stop()
	for {
		select {
		case <-done:
			return true
		case <-poll.C:
			if dying(thread) {
				return false
			}
		}
	}
}
