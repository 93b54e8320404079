// Package topology reads from procfs and sysfs how a host's storage is put
// together: its disks, what is stacked on them, and what is mounted.
package topology

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Host is one machine's procfs and sysfs.
type Host struct {
	Proc, Sys string
	locate    func(path string) (location, error)
}

// location is where a path's data lives.
type location struct {
	number  string // "major:minor" of the device itself, or of the file system
	isBlock bool
	mountID int
}

// Local returns the machine that this process runs on.
func Local() Host { return Host{Proc: "/proc", Sys: "/sys", locate: locate} }

func locate(path string) (location, error) {
	var st unix.Statx_t
	// Without a sync, a network file system that hangs still answers.
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_MNT_ID, &st); err != nil {
		return location{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	at := location{isBlock: st.Mode&unix.S_IFMT == unix.S_IFBLK, mountID: -1}
	if st.Mask&unix.STATX_MNT_ID != 0 {
		at.mountID = int(st.Mnt_id)
	}
	major, minor := st.Dev_major, st.Dev_minor
	if at.isBlock {
		major, minor = st.Rdev_major, st.Rdev_minor
	}
	at.number = strconv.Itoa(int(major)) + ":" + strconv.Itoa(int(minor))
	return at, nil
}

func (h Host) mounts() ([]*mountinfo.Info, error) {
	table, err := os.Open(filepath.Join(h.Proc, "self", "mountinfo"))
	if err != nil {
		return nil, err
	}
	defer table.Close()
	return mountinfo.GetMountsFromReader(table, nil)
}

func numberOf(mount *mountinfo.Info) string {
	return strconv.Itoa(mount.Major) + ":" + strconv.Itoa(mount.Minor)
}

// option returns the last value of one of a file system's options.
func option(mount *mountinfo.Info, name string) (value string) {
	for option := range strings.SplitSeq(mount.VFSOptions, ",") {
		if rest, found := strings.CutPrefix(option, name+"="); found {
			value = rest
		}
	}
	return Unescape(value)
}

var octalEscape = regexp.MustCompile(`\\[0-3][0-7][0-7]`)

// Unescape decodes a path as the kernel's mount tables spell it.
func Unescape(field string) string {
	return octalEscape.ReplaceAllStringFunc(field, func(escape string) string {
		code, _ := strconv.ParseUint(escape[1:], 8, 8)
		return string([]byte{byte(code)})
	})
}

// attribute returns a sysfs file of a whole disk, or "" if it has none.
func (h Host) attribute(disk, name string) string {
	text, _ := os.ReadFile(filepath.Join(h.Sys, "block", disk, name))
	return strings.TrimSpace(string(text))
}

// entries returns the names in a sysfs folder, or none if it is missing.
func (h Host) entries(elements ...string) []string {
	found, _ := os.ReadDir(filepath.Join(h.Sys, filepath.Join(elements...)))
	names := make([]string, len(found))
	for i, entry := range found {
		names[i] = entry.Name()
	}
	return names
}

func sortedSet(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}
