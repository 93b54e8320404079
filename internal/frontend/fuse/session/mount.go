package session

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

func settingsOf(options *fuse.MountOptions) []string {
	settings := append(slices.Clone(options.Options), fmt.Sprint("max_read=", options.MaxWrite))
	if options.AllowOther {
		settings = append(settings, "allow_other")
	}
	return settings
}

func mountDirectly(point string, options *fuse.MountOptions) (fd int, err error) {
	if fd, err = unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return -1, err
	}
	settings, flags := settingsOf(options), uintptr(unix.MS_NOSUID|unix.MS_NODEV)
	for name, flag := range map[string]uintptr{"noexec": unix.MS_NOEXEC, "ro": unix.MS_RDONLY} {
		if i := slices.Index(settings, name); i >= 0 {
			settings, flags = slices.Delete(settings, i, i+1), flags|flag
		}
	}
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,%s", fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), strings.Join(settings, ","))
	if err := unix.Mount(options.Name, point, "fuse."+options.Name, flags, data); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// mountByHelper has fusermount3 mount, and send the descriptor over a socket.
func mountByHelper(point string, options *fuse.MountOptions) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	settings := append(settingsOf(options), "fsname="+options.Name, "subtype="+options.Name)
	helper := exec.Command(Helper(), "-o", strings.Join(settings, ","), "--", point)
	helper.Env, helper.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	err = run(helper)
	if theirs.Close(); err != nil {
		return -1, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, length, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return -1, err
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:length]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, errors.New("fusermount3 sent no descriptor")
}

// run returns what the helper says of a failure.
func run(helper *exec.Cmd) error {
	output, err := helper.CombinedOutput()
	if err != nil && len(output) > 0 {
		return errors.New(string(bytes.TrimSpace(output)))
	}
	return err
}

// Detach unmounts point at once, even if it is in use.
func Detach(point string) error {
	err := unix.Unmount(point, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	if errors.Is(err, unix.EPERM) {
		err = run(exec.Command(Helper(), "-u", "-z", "--", point))
	}
	if err != nil {
		return fmt.Errorf("cannot unmount %s: %w; run `umount -l` on it as root", point, err)
	}
	return nil
}

// Helper returns the path of the program that mounts for ordinary users, or nothing.
func Helper() string {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}
