// Package fuse shows cached devices as a FUSE file system: a directory device
// as a folder, and any other as one file.
//
// [Caching] says what the kernel may keep above the mount.
// Nothing in the root ever waits for a source, and no lock is shared by two
// sources across I/O, so one that stalls delays only its own users.
package fuse

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/frontend/fuse/session"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	subtype = "ballast"
	// maxRequest is the most that the kernel allows by default.
	maxRequest = 1 * size.MiB
)

// Options says how to mount.
type Options struct {
	// AllowOther lets in users besides the daemon's own.
	AllowOther bool
	// OneUser shows every file as the daemon's own. It is for a user namespace that
	// maps no other ID, where the kernel would refuse to change any other file. The
	// source still checks the real owner.
	OneUser bool
	// NoNameCache keeps the kernel from caching names and attributes, so that every
	// lookup and stat reaches an [Intercept].
	NoNameCache bool
	// Inherited, if set, is taken over, and nothing is mounted. See [Mount.Restore].
	Inherited *Inherited
	// MaxNodes is how many inodes of one folder the kernel may remember, and so
	// cache the pages of. Each takes about 500 bytes. Zero means [DefaultMaxNodes].
	MaxNodes int
	// KernelLacksRoom, if set, reports whether the kernel has next to no memory for
	// the pages that a thread reads. Files that the thread opens then bypass its cache.
	KernelLacksRoom func(thread uint32) bool
	// Log gets warnings. Nil means the default logger.
	Log *slog.Logger

	// Tests use these to stand in for an older kernel.
	lacks   uint64
	noPrune bool
}

// Mount is a mounted file system. It is safe for concurrent use.
type Mount struct {
	fs    *fileSystem
	point string
}

// fileSystem answers the kernel.
type fileSystem struct {
	fuse.RawFileSystem // refuses what is not implemented

	options Options
	server  *session.Session
	users   *users
	// inPlace is set if the root is the top of the only device, and noExec if that
	// device's file system runs no programs. readOnly is set if it takes no changes.
	inPlace, noExec, readOnly bool
	// mapsDirect is set if files open for direct I/O can be mapped shared.
	mapsDirect bool
	// passesThrough is set if the kernel may be given the sources' files.
	passesThrough bool
	device        atomic.Uint64 // the mount's own
	inodes        inodeNumbers

	nodes   table[node]
	handles table[handle]

	mu       sync.RWMutex
	sources  map[string]*source
	modified time.Time
}

// New mounts an empty file system at point, which it creates if need be. It
// first clears away a mount that a killed daemon left there.
func New(point string, options Options) (*Mount, error) { return newFileSystem(options).mount(point) }

func newFileSystem(options Options) *fileSystem {
	if options.Log == nil {
		options.Log = slog.Default()
	}
	if options.MaxNodes == 0 {
		options.MaxNodes = DefaultMaxNodes
	}
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		options:       options,
		users:         newUsers(),
		sources:       map[string]*source{},
		modified:      time.Now(),
	}
	// A file handle holds a node's number, and must not reach another file after a restart.
	fs.nodes.last = uint64(time.Now().UnixNano())
	return fs
}

func (fs *fileSystem) mount(point string) (*Mount, error) {
	if in := fs.options.Inherited; in != nil {
		return fs.adopt(in)
	}
	point, err := prepare(point)
	if err != nil {
		return nil, err
	}
	if err := checkAccess(point, fs.options.AllowOther); err != nil {
		return nil, err
	}
	if fs.server, err = session.Mount(interceptor{fs}, point, fs.mountOptions()); err != nil {
		return nil, fmt.Errorf("cannot mount at %s: %w", point, err)
	}
	fs.noteKernel()
	m := &Mount{fs: fs, point: point}
	var root unix.Stat_t
	if err := errors.Join(fs.server.Serve(point), unix.Stat(point, &root)); err != nil {
		return nil, errors.Join(fmt.Errorf("the mount at %s does not answer: %w", point, err), m.Close())
	}
	fs.device.Store(root.Dev)
	return m, nil
}

func (fs *fileSystem) noteKernel() {
	offered := fs.server.KernelSettings().Flags64() &^ fs.options.lacks
	fs.mapsDirect = offered&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0
	fs.passesThrough = offered&fuse.CAP_PASSTHROUGH != 0 && mayMount()
}

func (fs *fileSystem) mountOptions() *fuse.MountOptions {
	// The source applies the umask, since a default ACL overrides it, and clears
	// privilege bits, which the kernel would ask of callers who may not chmod.
	capabilities := uint64(fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_EXPORT_SUPPORT | fuse.CAP_DONT_MASK |
		fuse.CAP_HANDLE_KILLPRIV | fuse.CAP_HANDLE_KILLPRIV_V2)
	if mayMount() {
		// Asynchronous requests take background slots, which all sources share and
		// of which the kernel grants other users few.
		capabilities |= fuse.CAP_ASYNC_DIO
	}
	flags := []string{"default_permissions"}
	if fs.noExec {
		flags = append(flags, "noexec")
	}
	if fs.readOnly {
		flags = append(flags, "ro")
	}
	return &fuse.MountOptions{
		Name:                 subtype,
		Options:              flags,
		AllowOther:           fs.options.AllowOther,
		DirectMountStrict:    mayMount(),
		MaxWrite:             maxRequest,
		MaxBackground:        math.MaxUint16,
		EnableLocks:          true,
		EnableAcl:            true,
		DisableReadDirPlus:   fs.options.NoNameCache,
		ExtraCapabilities:    capabilities,
		DisabledCapabilities: fuse.CAP_AUTO_INVAL_DATA | fs.options.lacks,
		Logger:               slog.NewLogLogger(fs.options.Log.Handler(), slog.LevelDebug),
		PanicHandler:         fs.survive,
	}
}

func (fs *fileSystem) survive(cause any) fuse.Status {
	fs.options.Log.Error("a request to the mount failed", "panic", cause, "stack", string(debug.Stack()))
	return fuse.EIO
}

func (fs *fileSystem) String() string { return subtype }

// Point returns where the file system is mounted, as an absolute path.
func (m *Mount) Point() string { return m.point }

// Device returns the number that stat gives for the mount's files.
func (m *Mount) Device() uint64 { return m.fs.device.Load() }

// Ended is closed once the file system is unmounted, by anyone, and unused.
func (m *Mount) Ended() <-chan struct{} { return m.fs.server.Ended() }

// Close unmounts the file system and removes its sources. Files that are still
// open fail from then on.
func (m *Mount) Close() error {
	var err error
	if mountedAt(m.point, m.fs.device.Load()) {
		err = session.Detach(m.point)
	}
	m.fs.mu.Lock()
	sources := m.fs.sources
	m.fs.sources = nil
	m.fs.mu.Unlock()
	var closing sync.WaitGroup
	for _, s := range sources {
		closing.Go(func() {
			s.collectMapped()
			s.close()
		})
	}
	closing.Wait()
	return err
}

// status turns an error into the kernel's terms.
func status(err error) fuse.Status {
	var errno unix.Errno
	switch {
	case err == nil:
		return fuse.OK
	case errors.Is(err, os.ErrClosed), errors.Is(err, cache.ErrClosed):
		return fuse.Status(unix.ESTALE)
	case !errors.As(err, &errno):
		if errors.Is(err, errors.ErrUnsupported) {
			return fuse.ENOTSUP
		}
		return fuse.EIO
	case errno == unix.ENOSYS: // the kernel would never ask again, of any source
		return fuse.ENOTSUP
	case errno >= firstInternalErrno:
		return fuse.EIO
	}
	return fuse.Status(errno)
}

// firstInternalErrno starts the codes that NFS can leak and FUSE refuses.
const firstInternalErrno = 512

// table numbers what the kernel refers to. No number is used twice.
type table[T any] struct {
	mu      sync.RWMutex
	entries map[uint64]*T
	last    uint64
}

func (t *table[T]) add(entry *T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.entries == nil {
		t.entries = map[uint64]*T{}
	}
	t.last++
	t.entries[t.last] = entry
	return t.last
}

func (t *table[T]) get(id uint64) *T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.entries[id]
}

func (t *table[T]) all() []*T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.entries))
}

func (t *table[T]) remove(id uint64) *T {
	t.mu.Lock()
	defer t.mu.Unlock()
	entry := t.entries[id]
	delete(t.entries, id)
	return entry
}
