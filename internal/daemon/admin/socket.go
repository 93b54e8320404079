package admin

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/ballastcache/ballast/internal/daemon/listen"
)

const systemDirectory = "/run/ballast"

// InSystemDirectory reports whether a socket lies in the directory that systemd
// makes for the daemon.
func InSystemDirectory(address listen.Address) bool {
	path, ok := address.Path()
	return ok && filepath.Dir(path) == systemDirectory
}

// DefaultAddress is where this user's daemon listens unless told otherwise.
func DefaultAddress() listen.Address {
	return listen.Unix(filepath.Join(defaultDirectory(), "admin.sock"))
}

func defaultDirectory() string {
	if os.Geteuid() == 0 {
		return systemDirectory
	}
	if runtime := os.Getenv("XDG_RUNTIME_DIR"); isOwnDirectory(runtime) {
		return filepath.Join(runtime, "ballast")
	}
	return fmt.Sprintf("/tmp/ballast-%d", os.Geteuid())
}

func isOwnDirectory(path string) bool {
	var stat syscall.Stat_t
	return syscall.Lstat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFDIR &&
		int(stat.Uid) == os.Geteuid() && stat.Mode&0o022 == 0
}

// checkDefaultDirectory returns an error if another user could put a socket in
// the default directory.
func checkDefaultDirectory() error {
	dir := defaultDirectory()
	if _, err := os.Lstat(dir); err != nil {
		return err
	}
	if !isOwnDirectory(dir) {
		return fmt.Errorf("other users can change %s: remove it, or give --admin", dir)
	}
	return nil
}

// MakeDefaultDirectory returns the directory of [DefaultAddress].
func MakeDefaultDirectory() (string, error) {
	dir := defaultDirectory()
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", fmt.Errorf("cannot make a place for the admin socket (%w): give --admin", err)
	}
	return dir, checkDefaultDirectory()
}

// ListenDefault opens the default socket. If another daemon is using that, it
// opens admin-PID.sock in the same directory.
func ListenDefault() (net.Listener, error) {
	dir, err := MakeDefaultDirectory()
	if err != nil {
		return nil, err
	}
	listener, err := listen.Listen(DefaultAddress(), 0o600)
	if errors.Is(err, syscall.EADDRINUSE) {
		return listen.Listen(listen.Unix(filepath.Join(dir, fmt.Sprintf("admin-%d.sock", os.Getpid()))), 0o600)
	}
	return listener, err
}
