package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

const reaching = "reach the source"

// diskPath checks that a disk's path still holds the file or block device that
// was opened. While it does not, the disk refuses I/O: writes would go to a file
// that nobody can see, and its clients cannot be given another disk's bytes.
//
// A nil diskPath, which a remote has, refuses nothing.
type diskPath struct {
	dev *device
	id  sourceID
	// size is what the disk is served with.
	size atomic.Int64

	looking sync.Mutex // orders what follows, and is never held across a stat
	problem atomic.Pointer[error]
	// released lets a departing device write its dirty pages to the file that they
	// were meant for.
	released atomic.Bool
}

// displaced says what a path holds instead of its disk. It matches EIO.
type displaced string

func (d displaced) Error() string { return string(d) }
func (d displaced) Unwrap() error { return unix.EIO }

func newDiskPath(dev *device, source devices.Device) (*diskPath, error) {
	p := &diskPath{dev: dev}
	p.size.Store(source.Size())
	raw, err := source.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil, err
	}
	closed := raw.Control(func(fd uintptr) { p.id, _, err = statSource(fmt.Sprintf("/proc/self/fd/%d", fd), 0) })
	return p, errors.Join(closed, err)
}

func statSource(path string, flags int) (id sourceID, size int64, err error) {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, flags, unix.STATX_TYPE|unix.STATX_INO|unix.STATX_SIZE, &stat); err != nil {
		return id, 0, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return sourceID{device: unix.Mkdev(stat.Rdev_major, stat.Rdev_minor)}, 0, nil
	}
	return sourceID{device: unix.Mkdev(stat.Dev_major, stat.Dev_minor), inode: stat.Ino}, int64(stat.Size), nil
}

func (p *diskPath) isBlock() bool { return p.id.inode == 0 }

// refusal returns what the last look found wrong.
func (p *diskPath) refusal() error {
	if p == nil || p.released.Load() {
		return nil
	}
	if problem := p.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

// checkForChange is refusal after a new look, which costs no trip to a server.
// Nothing can hide a block device, so the regular looks are enough for one.
func (p *diskPath) checkForChange() error {
	if p != nil && !p.isBlock() {
		p.look(unix.AT_STATX_DONT_SYNC)
	}
	return p.refusal()
}

// look compares the path with the disk, and returns the size that the source has
// now if it is still there.
func (p *diskPath) look(flags int) (size int64) {
	path, served := p.dev.config.Source, p.size.Load()
	id, size, err := statSource(path, flags)
	if p.isBlock() && (err != nil || id == p.id) {
		// udev takes its links away for a moment whenever it probes a disk.
		id = p.id
		size, err = blockDeviceSize(id.device)
		if err != nil {
			return 0
		}
	}
	const follow = ", or close the device's clients and Ballast will open it anew"
	switch {
	case errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP):
		p.note(displaced(path+" is gone: it was moved or deleted, or a mount has changed"), "put it back, or remove the device")
	case err != nil: // which says nothing of the path; I/O will meet it too
	case id != p.id:
		p.note(displaced(path+" is no longer what was opened: it was replaced, or a mount has changed"), "put the old one back"+follow)
	case size < served:
		p.note(displaced(fmt.Sprintf("%s has shrunk from %d to %d bytes", path, served, size)), "restore its size"+follow)
	default:
		p.note(nil, "")
		return size
	}
	return 0
}

func blockDeviceSize(device uint64) (sectors int64, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/size", unix.Major(device), unix.Minor(device)))
	if err == nil {
		sectors, err = strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	}
	return sectors * topology.SectorBytes, err
}

// note records the result of a look. cause is nil if all is well.
func (p *diskPath) note(cause error, cure string) {
	if cause == nil && p.problem.Load() == nil {
		return
	}
	p.looking.Lock()
	defer p.looking.Unlock()
	if cause == nil {
		p.problem.Store(nil)
		p.dev.health.Recover(reaching)
		p.dev.suspendWriteBack(whileDisplaced, false)
		return
	}
	problem := health.WithCure(cause, cure)
	p.dev.health.Fail(reaching, problem)
	if p.problem.Swap(&problem) == nil {
		// Without clean pages or write-back, every request comes here to be refused.
		p.dev.suspendWriteBack(whileDisplaced, true)
		p.dev.partition.Drop()
	}
}

func (p *diskPath) release(released bool) {
	if p != nil {
		p.released.Store(released)
	}
}
