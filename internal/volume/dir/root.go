package dir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/health"
)

// reaching names the operation for the device's status.
const reaching = "reach the source"

// directTime is how long after a check of the source's path [Directory.OpenDirectly]
// may use it. Should the path come to lead into the daemon's own mount, this ends
// the requests that the daemon would send itself.
const directTime = 2 * time.Millisecond

var started = time.Now()

// absence says why the path holds no source now. It matches ENODEV, since ENOENT
// would tell programs that their files do not exist.
type absence string

func (a absence) Error() string { return string(a) }
func (a absence) Unwrap() error { return unix.ENODEV }

// root is the top of a source. It opens its path for each use and keeps no
// descriptor, so that the source is whatever the path holds at that moment, and
// can be unmounted.
type root struct {
	path   string
	health *health.Monitor
	// covered replaces the path when the daemon's own mount hides that.
	covered *os.File

	last atomic.Pointer[placement] // that was accepted
	// directUntil is when, since started, the path stops counting as just checked.
	directUntil atomic.Int64
	ownMount    atomic.Uint64
	closed      atomic.Bool
}

func openRoot(path string, options Options) (*root, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("cannot open %s: %w; run as a user who may read it", path, err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w; check the path", path, err)
	}
	r := &root{path: path, health: options.Health}
	if options.Covered {
		r.covered = os.NewFile(uintptr(fd), path)
		return r, nil
	}
	defer unix.Close(fd)
	return r, r.check(fd)
}

// control calls use with a descriptor of the top, which may be O_PATH.
func (r *root) control(use func(fd int) error) (err error) {
	if r.closed.Load() {
		return os.ErrClosed
	}
	if r.covered != nil {
		raw, rawErr := r.covered.SyscallConn()
		if rawErr != nil || raw.Control(func(fd uintptr) { err = use(int(fd)) }) != nil {
			return os.ErrClosed
		}
		return err
	}
	fd, err := unix.Open(r.path, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return r.refuse(fmt.Sprintf("%s: %v", r.path, err), "put the directory back, or remove the device")
	} else if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := r.check(fd); err != nil {
		return err
	}
	return use(fd)
}

// check refuses the directory that an unmounted disk leaves behind: files made
// there would be hidden when the disk came back.
func (r *root) check(fd int) error {
	var stat unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &stat); err != nil {
		return err
	}
	now := placement{device: IDOf(&stat).Device, mount: stat.Mnt_id}
	if now.device == r.ownMount.Load() {
		return r.refuse(r.path+" leads into the daemon's own mount", "unmount it there")
	}
	if last := r.last.Load(); last == nil || last.device != now.device || last.mount != now.mount {
		now.path, _ = os.Readlink(procPath(fd)) // Without it, the source only seems to have stayed.
		now.depth = depthInMount(fd, strings.Count(now.path, "/"))
		if last != nil && now.path == last.path && now.depth > last.depth {
			return r.refuse(r.path+" has been unmounted", "mount it again, or remove the device and add it anew")
		}
		r.last.Store(new(now))
	}
	if r.last.Load().path == r.path {
		r.directUntil.Store(int64(time.Since(started) + directTime))
	}
	r.health.Recover(reaching)
	return nil
}

// placement is where the path led at one time.
type placement struct {
	device, mount uint64
	path          string // with no links
	depth         int    // below the mount point
}

// depthInMount counts the steps up from a directory to the root of its mount. It
// returns limit before Linux 5.8, which does not say where that is.
func depthInMount(dir, limit int) int {
	for depth := range limit {
		var stat unix.Statx_t
		err := unix.Statx(dir, strings.Repeat("../", depth), unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &stat)
		if err == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 {
			return depth
		}
	}
	return limit
}

func (r *root) refuse(cause, cure string) error {
	r.directUntil.Store(0)
	err := health.WithCure(absence(cause), cure)
	r.health.Fail(reaching, err)
	return err
}

func (r *root) close() error {
	if r.closed.Swap(true) || r.covered == nil {
		return nil
	}
	return r.covered.Close()
}

// Avoid names the device number of the mount that shows the directory. A source
// that came to lie there would make the daemon wait for itself.
func (d *Directory) Avoid(mount uint64) { d.root.ownMount.Store(mount) }

// AtTop calls use with a descriptor of the source's top, which may be O_PATH. It
// fails with ENODEV while the path holds no source.
func (d *Directory) AtTop(use func(fd int) error) error { return d.root.control(use) }

// OpenDirectly is [OpenBeneath] from the top in one system call and not four, but
// does not check what the source's path holds now. So the caller must know the
// file that it expects, and ask [Directory.AtTop] if it gets another, or none.
// whole is the path that was opened, which ends with the given one.
func (d *Directory) OpenDirectly(path string, flags int) (fd int, whole string, ok bool) {
	const resolveCached = 0x20 // RESOLVE_CACHED, of Linux 5.12, fails where a file system would be asked.
	r := d.root
	if int64(time.Since(started)) >= r.directUntil.Load() || r.closed.Load() {
		return -1, "", false
	}
	whole = r.path + "/" + path
	fd, err := unix.Openat2(unix.AT_FDCWD, whole, &unix.OpenHow{Flags: uint64(flags), Resolve: unix.RESOLVE_NO_SYMLINKS | resolveCached})
	return fd, whole, err == nil
}
