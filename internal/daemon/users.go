package daemon

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
)

func describeProcess(pid int) string {
	name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)) // it may have ended
	return fmt.Sprintf("%s (pid %d)", strings.TrimSpace(string(name)), pid)
}

// users names the programs, loop devices and hosts that use any device. Clients
// that it cannot trace to any, it counts.
func (d *Daemon) users() (users []string) {
	if d.nbd != nil {
		for _, client := range d.nbd.server.Clients() {
			who := client.Address
			if disk := nbdDiskOf(client.PID); disk != "" {
				who = "/dev/" + disk
			} else if client.PID > 0 {
				who = describeProcess(client.PID)
			}
			users = append(users, fmt.Sprintf("%s on %s", who, client.Export))
		}
	}
	for _, m := range d.mountsByKey() {
		users = append(users, usersOf(m)...)
	}
	named := len(users) > 0
	for _, dev := range d.allDevices() {
		if dev.home != nil && dev.home.Lessees() > 0 {
			users = append(users, "peers on "+dev.config.Name)
		} else if n := d.clientsOf(dev); n > 0 && !named {
			users = append(users, fmt.Sprintf("%d open files of %s", n, dev.config.Name))
		}
	}
	return users
}

// mountsByKey has each directory's own mount under its device's name, and the main one
// under the empty name.
func (d *Daemon) mountsByKey() map[string]*fuse.Mount {
	mounts := map[string]*fuse.Mount{}
	if d.mount != nil {
		mounts[""] = d.mount
	}
	for _, dev := range d.allDevices() {
		if m := dev.mount.Load(); m != nil && dev.config.OwnMount() != "" {
			mounts[dev.config.Name] = m
		}
	}
	return mounts
}

// usersOf finds the processes and the loop devices that hold something in a mount.
func usersOf(m *fuse.Mount) (users []string) {
	onMount := func(path string) bool {
		id, _, err := statSource(path, unix.AT_STATX_DONT_SYNC)
		return err == nil && id.inode != 0 && id.device == m.Device()
	}
	processes, _ := procfs.AllProcs() // whatever cannot be read is another user's, or has ended
	for _, process := range processes {
		dir := fmt.Sprintf("/proc/%d/", process.PID)
		links, _ := filepath.Glob(dir + "fd/*")
		mappings, _ := process.ProcMaps()
		if process.PID != os.Getpid() && (slices.ContainsFunc(append(links, dir+"cwd", dir+"root"), onMount) ||
			slices.ContainsFunc(mappings, func(p *procfs.ProcMap) bool { return p.Dev == m.Device() })) {
			users = append(users, describeProcess(process.PID))
		}
	}
	for _, loop := range loopsOn(m) {
		users = append(users, "/dev/"+loop)
	}
	return users
}

// blockDevices names this host's loop and nbd devices that the daemon serves.
func (d *Daemon) blockDevices(context.Context, admin.None) (admin.BlockDevices, error) {
	names := []string{}
	if d.nbd != nil {
		for _, client := range d.nbd.server.Clients() {
			if disk := nbdDiskOf(client.PID); disk != "" {
				names = append(names, disk)
			}
		}
	}
	for _, m := range d.mountsByKey() {
		names = append(names, loopsOn(m)...)
	}
	slices.Sort(names)
	return admin.BlockDevices{Names: slices.Compact(names)}, nil
}

func loopsOn(m *fuse.Mount) []string {
	return disksWith("loop*/loop/backing_file", func(file string) bool { return strings.HasPrefix(file, m.Point()+"/") })
}

// nbdDiskOf returns the nbd device that a process has connected, or "". The device and
// its socket both keep the id of that process after it has ended.
func nbdDiskOf(pid int) string {
	if disks := disksWith("nbd*/pid", func(id string) bool { return id == strconv.Itoa(pid) }); len(disks) > 0 {
		return disks[0]
	}
	return ""
}

// disksWith returns the disks whose attribute matches. pattern starts from /sys/block.
func disksWith(pattern string, matches func(value string) bool) (disks []string) {
	attributes, _ := filepath.Glob("/sys/block/" + pattern) // The pattern is valid.
	for _, path := range attributes {
		if value, err := os.ReadFile(path); err == nil && matches(strings.TrimSuffix(string(value), "\n")) {
			disks = append(disks, strings.Split(path, "/")[3])
		}
	}
	return disks
}
