package tier

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/directio"
	"github.com/ballastcache/ballast/internal/storage/health"
)

const (
	dataName  = "ballast-tier.data"
	indexName = "ballast-tier.index"
)

// file is one of the tier's files. Tests put faults in front of it.
type file interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Flush() error
}

// files are the tier's two files. The data file starts with an area for timing
// reads, and the segments follow. It bypasses the kernel's cache.
type files struct{ data, index file }

func segmentOffset(s segmentID) int64 { return probeSize + int64(s)*storedSegment }

// Check finds what would keep a tier from opening in dir, and changes nothing.
func Check(dir string) error {
	for path := dir; ; path = filepath.Dir(path) {
		info, err := os.Stat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && path != filepath.Dir(path):
			continue
		case err != nil:
			return unusable(dir, err)
		case !info.IsDir():
			return fmt.Errorf("the tier cannot be in %s, since %s is not a directory: give --tier a directory on a fast disk", dir, path)
		}
		if err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
			return unusable(dir, err)
		}
		return nil
	}
}

// IsWithin reports whether the tier's files would lie in a source, or be it. It
// compares inodes, so links and bind mounts of the source make no difference.
func IsWithin(dir, source string) (bool, error) {
	top, err := os.Stat(source)
	if err != nil {
		return false, err
	}
	isSource := func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && os.SameFile(info, top)
	}
	if !top.IsDir() {
		return isSource(filepath.Join(dir, dataName)) || isSource(filepath.Join(dir, indexName)), nil
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return false, err
	}
	// The directory may not exist yet, so links are resolved once a part of it does.
	for resolved := false; ; dir = filepath.Dir(dir) {
		if !resolved {
			if path, err := filepath.EvalSymlinks(dir); err == nil {
				dir, resolved = path, true
			}
		}
		if found := isSource(dir); found || dir == "/" {
			return found, nil
		}
	}
}

// CheckUnlocked fails if a daemon is using the tier in dir.
func CheckUnlocked(dir string) error {
	f, err := os.Open(filepath.Join(dir, indexName))
	if err != nil {
		return nil // Check has judged the directory
	}
	defer f.Close()
	return lock(f, dir)
}

func lock(f *os.File, dir string) error {
	if errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return fmt.Errorf("another daemon is using the tier in %s: give each its own --tier", dir)
	}
	return nil
}

// checkPresent reports files that were deleted while they are open.
func (t *Tier) checkPresent() {
	for _, name := range []string{dataName, indexName} {
		if _, err := os.Lstat(filepath.Join(t.config.Dir, name)); errors.Is(err, fs.ErrNotExist) {
			t.health.Fail("find the tier's files", health.WithCure(err, "it works on and keeps its space until `ballast restart`, and then starts empty"))
			return
		}
	}
	t.health.Recover("find the tier's files")
}

func unusable(dir string, err error) error {
	return fmt.Errorf("cannot keep the tier in %s: %w; give --tier a directory that this user may write", dir, err)
}

func openFiles(config Config, segments int) (*files, error) {
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, unusable(config.Dir, err)
	}
	index, err := openPrivate(config.Dir, indexName, recordOffset(segmentID(segments)))
	if err != nil {
		return nil, err
	}
	// With its space reserved, a full disk cannot stop a revocation. Where that
	// fails, the writes themselves report it.
	_ = unix.Fallocate(int(index.Fd()), 0, 0, recordOffset(segmentID(segments)))
	data, err := openPrivate(config.Dir, dataName, segmentOffset(segmentID(segments)))
	var direct *directio.File
	if err == nil {
		if direct, err = directio.New(data); err != nil {
			data.Close()
		}
	}
	if err != nil {
		index.Close()
		return nil, err
	}
	f := &files{data: direct, index: indexFile{index}}
	if config.wrap != nil {
		f.data, f.index = config.wrap(dataName, f.data), config.wrap(indexName, f.index)
	}
	return f, nil
}

// openPrivate opens and locks a file that only this user can read, and cuts it
// to at most limit bytes.
func openPrivate(dir, name string, limit int64) (_ *os.File, err error) {
	path := filepath.Join(dir, name)
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, unusable(dir, err)
	}
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	info, err := f.Stat()
	if err != nil {
		return nil, unusable(dir, err)
	}
	if stat := info.Sys().(*syscall.Stat_t); !info.Mode().IsRegular() || int(stat.Uid) != os.Geteuid() || stat.Nlink > 1 {
		return nil, fmt.Errorf("%s is not a plain file of this user's: remove it, or give --tier another directory", path)
	}
	if err := lock(f, dir); err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		overwriteInPlace(f)
	}
	if info.Mode().Perm() != 0o600 {
		err = f.Chmod(0o600)
	}
	if err == nil && info.Size() > limit {
		err = f.Truncate(limit)
	}
	if err != nil {
		return nil, unusable(dir, err)
	}
	return f, nil
}

// overwriteInPlace turns off btrfs's copying on write for an empty file. A full disk
// would otherwise stop a revocation, whatever space the index has reserved. Other file
// systems refuse, and have no need.
func overwriteInPlace(f *os.File) {
	const noCopyOnWrite = 0x00800000 // FS_NOCOW_FL
	if flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS); err == nil {
		_ = unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags|noCopyOnWrite))
	}
}

func (f *files) close() {
	_ = f.data.Close() // everything in the tier may be lost
	_ = f.index.Close()
}

// indexFile is written through the kernel's cache, which joins neighbouring records.
type indexFile struct{ *os.File }

// ReadAt reads zeroes past the end. It leaves nothing in the kernel's cache, since
// the index is read only once.
func (f indexFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.File.ReadAt(p, off)
	_ = unix.Fadvise(int(f.Fd()), off, int64(len(p)), unix.FADV_DONTNEED) // only advice
	if clear(p[n:]); errors.Is(err, io.EOF) {
		return len(p), nil
	}
	return n, err
}

func (f indexFile) Flush() error {
	return os.NewSyscallError("fdatasync", unix.Fdatasync(int(f.Fd())))
}
