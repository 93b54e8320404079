package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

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
			if client.PID > 0 {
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
	loops, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, loop := range loops {
		if file, _ := os.ReadFile(loop); strings.HasPrefix(string(file), m.Point()+"/") {
			users = append(users, "/dev/"+strings.Split(loop, "/")[3])
		}
	}
	return users
}
