package fuse

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/frontend/fuse/session"
)

// answerTimeout is ample for a mount's root, which waits for no source.
const answerTimeout = 10 * time.Second

// prepare makes point ready for [New], and returns its real path. It creates
// the directory, or clears away the mount of a daemon that was killed.
func prepare(point string) (string, error) {
	for {
		resolved, dead, err := examine(point)
		if err != nil {
			return "", err
		}
		if dead {
			if err := session.Detach(resolved); err != nil {
				return "", err
			}
			continue
		}
		if err := os.MkdirAll(resolved, 0o755); err != nil {
			return "", fmt.Errorf("cannot mount at %s: %w; give a directory that you own", point, errors.Unwrap(err))
		}
		return resolved, nil
	}
}

// examine returns point's real path, and whether a killed daemon's mount is there.
func examine(point string) (resolved string, dead bool, err error) {
	if resolved, err = resolve(point); err != nil {
		return "", false, fmt.Errorf("cannot mount at %s: %w; check the path", point, err)
	}
	top := topMount(resolved)
	ours := top != nil && top.FSType == "fuse."+subtype
	err = ping(resolved)
	dead = errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
	switch {
	case ours && dead:
	case ours && errors.Is(err, os.ErrDeadlineExceeded):
		return "", false, fmt.Errorf("the daemon that is mounted at %s does not answer: end it, and run `umount -f` on the mount as root", point)
	case ours:
		return "", false, fmt.Errorf("%w at %s: stop it, or mount somewhere else", ErrMounted, point)
	case dead:
		return "", false, fmt.Errorf("a dead mount of another program is at %s: remove it with `fusermount3 -u`", point)
	}
	return resolved, dead, nil
}

// ErrMounted says that a running daemon has the mount point.
var ErrMounted = errors.New("another daemon is mounted")

// CheckPoint returns the error that [New] would, and changes nothing.
func CheckPoint(point string, allowOther bool) error {
	resolved, dead, err := examine(point)
	if err != nil || dead {
		return err
	}
	// New would create what is missing, inside the nearest directory that exists.
	nearest := resolved
	info, err := os.Stat(nearest)
	for errors.Is(err, os.ErrNotExist) {
		nearest = filepath.Dir(nearest)
		info, err = os.Stat(nearest)
	}
	switch {
	case err != nil:
		err = errors.Unwrap(err)
	case !info.IsDir():
		err = unix.ENOTDIR
	case nearest != resolved:
		err = unix.Access(nearest, unix.W_OK)
	}
	if err != nil {
		return fmt.Errorf("cannot mount at %s: %w; give a directory that you own", point, err)
	}
	return checkAccess(nearest, allowOther)
}

// ping uses statfs, which unlike stat is never answered from the kernel's cache.
func ping(point string) error {
	answer := make(chan error, 1)
	go func() { answer <- unix.Statfs(point, new(unix.Statfs_t)) }()
	select {
	case err := <-answer:
		return err
	case <-time.After(answerTimeout):
		return os.ErrDeadlineExceeded
	}
}

// CheckSource refuses a path through which the daemon would wait for itself.
func CheckSource(source, point string) error {
	realSource, sourceErr := resolve(source)
	realPoint, pointErr := resolve(point)
	switch {
	case sourceErr != nil || pointErr != nil: // for whoever opens them to report
	case within(realSource, realPoint):
		return fmt.Errorf("%s lies under the mount at %s, which would hide it: mount somewhere else", source, point)
	case within(realPoint, realSource):
		return fmt.Errorf("%s holds the mount at %s, which would then contain itself: mount somewhere outside it", source, point)
	}
	return nil
}

// resolve returns the absolute path without links that path has, or would have
// once created. It works on a dead mount, which fails every stat.
func resolve(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
		return os.Readlink(procPath(fd))
	}
	parent, name := filepath.Split(strings.TrimRight(path, "/"))
	if name == "" || !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENOTCONN) {
		return "", err
	}
	parent, err = resolve(cmp.Or(parent, "."))
	return filepath.Join(parent, name), err
}

// within reports whether path is dir or lies under it. Both are resolved.
func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// topMount describes the mount that is visible at point, if there is one.
func topMount(point string) (top *mountinfo.Info) {
	mounts, _ := mountinfo.GetMounts(nil) // without /proc, resolve has failed already
	for _, m := range mounts {
		if m.Mountpoint == point {
			top = m
		}
	}
	return top
}

// mountedAt keeps a daemon from unmounting whatever has taken its place. A
// device of zero is one that is not known yet.
func mountedAt(point string, device uint64) bool {
	top := topMount(point)
	return top != nil && top.FSType == "fuse."+subtype &&
		(device == 0 || unix.Mkdev(uint32(top.Major), uint32(top.Minor)) == device)
}

// mayMount reports whether the process can do without the helper.
func mayMount() bool {
	return capabilitiesOf(0).effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

var allowsOthers = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

// checkAccess names the usual obstacles, of which the helper's exit status
// would say nothing.
func checkAccess(point string, allowOther bool) error {
	if err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); errors.Is(err, unix.ENOENT) {
		return errors.New("cannot mount without /dev/fuse: load the fuse module, or give the container that device")
	} else if err != nil {
		return fmt.Errorf("cannot open /dev/fuse: %w; run as root, or let this user read and write it", err)
	}
	if mayMount() {
		return nil
	}
	if session.Helper() == "" {
		return errors.New("cannot mount without fusermount3: install the fuse3 package, or run as root")
	}
	if err := unix.Access(point, unix.W_OK); err != nil {
		return fmt.Errorf("cannot mount at %s: %w; give a directory that you own", point, err)
	}
	if settings, _ := os.ReadFile("/etc/fuse.conf"); allowOther && os.Geteuid() != 0 && !allowsOthers.Match(settings) {
		return errors.New("--allow-other needs root, or the line user_allow_other in /etc/fuse.conf")
	}
	return nil
}
