package scratch

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// InPrivateMounts runs work on a thread with a mount namespace of its own, and
// gives it an empty directory in memory. Other programs see neither, apart from
// the children that work starts. Goroutines that work starts do not see them.
func InPrivateMounts(work func(dir string) error) error {
	result := make(chan error)
	go func() {
		// The thread is never unlocked, so it ends with this goroutine.
		runtime.LockOSThread()
		err := unix.Unshare(unix.CLONE_NEWNS)
		if err == nil {
			err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
		}
		if err == nil {
			err = unix.Mount("tmpfs", "/tmp", "tmpfs", 0, "mode=700")
		}
		if err != nil {
			result <- fmt.Errorf("cannot make private mounts: %w", err)
			return
		}
		result <- work("/tmp")
	}()
	return <-result
}

// MountImage mounts an ext4 image, read-only, on a loop device that is detached
// when the mount goes. The device uses direct I/O, so the image is not cached.
func MountImage(image, dir string) error {
	file, err := os.Open(image)
	if err != nil {
		return err
	}
	defer file.Close()
	device, err := attachLoop(file)
	if err != nil {
		return fmt.Errorf("cannot set up a loop device: %w", err)
	}
	defer device.Close()
	if err := unix.Mount(device.Name(), dir, "ext4", unix.MS_RDONLY, ""); err != nil {
		return fmt.Errorf("cannot mount %s as ext4: %w", device.Name(), err)
	}
	return nil
}

func attachLoop(file *os.File) (*os.File, error) {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()
	config := unix.LoopConfig{Fd: uint32(file.Fd())}
	config.Info.Flags = unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO | unix.LO_FLAGS_READ_ONLY
	for {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, err
		}
		device, err := os.Open(fmt.Sprint("/dev/loop", number))
		if err != nil {
			return nil, err
		}
		if err = unix.IoctlLoopConfigure(int(device.Fd()), &config); err == nil {
			return device, nil
		}
		device.Close()
		// EBUSY means that another program took the free device first.
		if !errors.Is(err, unix.EBUSY) {
			return nil, err
		}
	}
}
