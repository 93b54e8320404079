package testenv

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// FileSystem is a real file system on a loop device of its own, mounted until
// the test ends. The loop device uses direct I/O, so a cgroup that reads from
// it is charged for no second copy of the data.
type FileSystem struct {
	// Dir is the mount point, which every user can reach.
	Dir string
	// Device is the loop device's path.
	Device string

	tb     testing.TB
	server *Daemon // It adds the delay. A fast file system has none.
	mount  func() error
}

// mkfsCommands leave no work for the kernel to do in the background.
var mkfsCommands = map[string][]string{
	"ext4":  {"mkfs.ext4", "-q", "-b", "4096", "-E", "nodiscard,assume_storage_prezeroed=1"},
	"xfs":   {"mkfs.xfs", "-q", "-K"},
	"btrfs": {"mkfs.btrfs", "-q", "-K"},
}

// FastFileSystem makes a file system with no delay. The kind is ext4, xfs, btrfs
// or overlay, whose layers are on ext4. XFS needs 300 MiB. Options go to mkfs.
func FastFileSystem(tb testing.TB, kind string, bytes int64, options ...string) *FileSystem {
	tb.Helper()
	return newFileSystem(tb, kind, Loop(tb, SparseFile(tb, bytes)), options)
}

// SlowFileSystem is [FastFileSystem] on a device that [FileSystem.SetDelay] can
// slow down. It starts with no delay, so that it is quick to fill. Call it outside
// [Cgroup.Inside], or the device's server is charged to that cgroup.
func SlowFileSystem(tb testing.TB, kind string, bytes int64, options ...string) *FileSystem {
	tb.Helper()
	NeedRoot(tb)
	point := MountPoint(tb)
	server := Serve(tb, "--cache", "4MiB", "--policy", "none", "--latency", "self", "--mount", point, "disk="+SparseFile(tb, bytes)+",noreadahead")
	tb.Cleanup(func() {
		// The loop device closes its file a moment after its own last close.
		for start := time.Now(); !server.Exited() && time.Since(start) < 5*time.Second; time.Sleep(10 * time.Millisecond) {
			if !errors.Is(unix.Unmount(point, 0), unix.EBUSY) {
				return
			}
		}
	})
	fs := newFileSystem(tb, kind, Loop(tb, filepath.Join(point, "disk")), options)
	fs.server = server
	tb.Cleanup(func() { fs.SetDelay(0) })
	return fs
}

func newFileSystem(tb testing.TB, kind, device string, options []string) *FileSystem {
	tb.Helper()
	if kind == "overlay" {
		return newOverlay(newFileSystem(tb, "ext4", device, options))
	}
	command := mkfsCommands[kind]
	Run(tb, command[0], append(append(command[1:len(command):len(command)], options...), device)...)
	fs := &FileSystem{tb: tb, Device: device}
	fs.mountOnNewDir(kind, device, "")
	return fs
}

func newOverlay(layers *FileSystem) *FileSystem {
	var options []string
	for _, name := range []string{"lower", "upper", "work"} {
		dir := filepath.Join(layers.Dir, name)
		if err := os.Mkdir(dir, 0o755); err != nil {
			layers.tb.Fatal(err)
		}
		options = append(options, name+"dir="+dir)
	}
	fs := &FileSystem{tb: layers.tb, Device: layers.Device}
	fs.mountOnNewDir("overlay", "overlay", strings.Join(options, ","))
	return fs
}

func (fs *FileSystem) mountOnNewDir(kind, source, options string) {
	fs.tb.Helper()
	fs.Dir = PublicDir(fs.tb)
	fs.mount = func() error { return unix.Mount(source, fs.Dir, kind, 0, options) }
	if err := fs.mount(); errors.Is(err, unix.ENODEV) {
		Missing(fs.tb, "needs a kernel with %s", kind)
	} else if err != nil {
		fs.tb.Fatalf("mount %s as %s: %v", source, kind, err)
	}
	fs.tb.Cleanup(func() { _ = unix.Unmount(fs.Dir, unix.MNT_DETACH) }) // The test may have unmounted it.
}

// PublicDir returns an empty directory that every user can reach, unlike tb.TempDir.
func PublicDir(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp("", "ballast")
	if err == nil {
		tb.Cleanup(func() { os.RemoveAll(dir) })
		err = os.Chmod(dir, 0o755)
	}
	if err != nil {
		tb.Fatal(err)
	}
	return dir
}

// SetDelay makes each request to a [SlowFileSystem]'s device take that much
// longer from now on. The file system may be in use.
func (fs *FileSystem) SetDelay(delay time.Duration) {
	fs.tb.Helper()
	if delay == 0 {
		fs.server.Run("fault", "--clear")
	} else {
		fs.server.Run("fault", "disk", "--delay", delay.String())
	}
}

// Mount mounts the file system again after the test has unmounted it.
func (fs *FileSystem) Mount() {
	fs.tb.Helper()
	if err := fs.mount(); err != nil {
		fs.tb.Fatal(err)
	}
}

// Remount writes the file system out and takes it out of the kernel's caches, so
// that its pages are charged to the cgroup that reads them next. An overlay's
// layers stay mounted, so it needs [Evict] instead.
func (fs *FileSystem) Remount() {
	fs.tb.Helper()
	Eventually(fs.tb, fs.Dir+" to unmount", func() bool { return unix.Unmount(fs.Dir, 0) == nil })
	fs.Mount()
}

// Requests returns how many reads and writes the device has completed.
func (fs *FileSystem) Requests() (reads, writes int64) {
	fs.tb.Helper()
	fields := strings.Fields(string(ReadFile(fs.tb, "/sys/block/"+filepath.Base(fs.Device)+"/stat")))
	reads, err := strconv.ParseInt(fields[0], 10, 64)
	if err == nil {
		writes, err = strconv.ParseInt(fields[4], 10, 64)
	}
	if err != nil {
		fs.tb.Fatal(err)
	}
	return reads, writes
}
