package boot

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/topology"
)

const unmountInterval = 250 * time.Millisecond

// Unmount unmounts every file system that lies on some disks, directly or through
// partitions, device-mapper or md. It waits for those that are in use until ctx ends, and
// then leaves them mounted but written out.
//
// It cannot leave this to systemd, which at a shutdown may turn to a file system
// that is not in the fstab only after the service has stopped.
func Unmount(ctx context.Context, disks []string, log io.Writer) error {
	told := map[string]bool{}
	for {
		points, err := mountPointsOn(disks)
		if err != nil || len(points) == 0 {
			return err
		}
		var failures []error
		for _, point := range points {
			err := syncAndUnmount(point)
			if err == nil {
				fmt.Fprintf(log, "Unmounted %s.\n", point)
				continue
			}
			failures = append(failures, fmt.Errorf("cannot unmount %s (%w): end its programs, and mount it again once the daemon is back", point, err))
			if !told[point] {
				told[point] = true
				fmt.Fprintf(log, "Waiting to unmount %s: %v.\n", point, err)
			}
		}
		if len(failures) == 0 {
			continue // They may have covered others.
		} else if ctx.Err() != nil {
			return errors.Join(failures...)
		}
		time.Sleep(unmountInterval)
	}
}

func mountPointsOn(disks []string) (points []string, err error) {
	all, err := topology.Local().FileSystems()
	for _, fs := range all {
		// To unmount the root would make it read-only.
		if !slices.Contains(fs.Mounts, "/") && slices.ContainsFunc(fs.Disks, func(disk string) bool { return slices.Contains(disks, disk) }) {
			points = append(points, fs.Mounts...)
		}
	}
	slices.Sort(points)
	slices.Reverse(points) // A mount comes before the one that it is in.
	return points, err
}

// syncAndUnmount syncs first, since the file system may be in use, or may live on in a
// container's mount namespace.
func syncAndUnmount(point string) error {
	if fd, err := unix.Open(point, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(fd) // The kernel logs a failure, and the unmount is due all the same.
		unix.Close(fd)
	}
	return unix.Unmount(point, unix.UMOUNT_NOFOLLOW)
}
