package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/procfs"
)

// Cgroup is a memory cgroup, a child of the test's own.
type Cgroup struct {
	tb          testing.TB
	dir, parent string
	v1          bool
}

// MemoryCgroup makes a cgroup that is held to limit bytes until the test ends.
func MemoryCgroup(tb testing.TB, limit int64) *Cgroup {
	tb.Helper()
	NeedRoot(tb)
	c := &Cgroup{tb: tb}
	c.findParent()
	var err error
	if c.dir, err = os.MkdirTemp(c.parent, "ballast"); err != nil {
		Missing(tb, "needs to make a cgroup: %v", err)
	}
	tb.Cleanup(func() { os.Remove(c.dir) })
	limitFile := "memory.max"
	if c.v1 {
		limitFile = "memory.limit_in_bytes"
	}
	if err := writeNumber(filepath.Join(c.dir, limitFile), limit); err != nil {
		Missing(tb, "needs the memory controller in the children of %s: %v", c.parent, err)
	}
	return c
}

func (c *Cgroup) findParent() {
	self, err := procfs.Self()
	if err != nil {
		c.tb.Fatal(err)
	}
	groups, _ := self.Cgroups() // An error leaves no parent, which is reported below.
	for _, group := range groups {
		if slices.Contains(group.Controllers, "memory") {
			c.parent, c.v1 = filepath.Join("/sys/fs/cgroup/memory", group.Path), true
			return
		}
		if group.HierarchyID == 0 {
			c.parent = filepath.Join("/sys/fs/cgroup", group.Path)
		}
	}
	if c.parent == "" {
		Missing(c.tb, "needs cgroups")
	}
}

func writeNumber(path string, n int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.WriteString(strconv.FormatInt(n, 10))
	return err
}

// Procs returns the file to which a process writes its id to join the cgroup.
func (c *Cgroup) Procs() string { return filepath.Join(c.dir, "cgroup.procs") }

// Command returns a command that runs in the cgroup from its first instruction.
// On a nil Cgroup it is exec.Command.
func (c *Cgroup) Command(name string, args ...string) *exec.Cmd {
	if c == nil {
		return exec.Command(name, args...)
	}
	return exec.Command("sh", append([]string{"-ec", `echo $$ >"$0"; exec "$@"`, c.Procs(), name}, args...)...)
}

// Inside runs work with this process in the cgroup. Memory that the process
// already had stays charged to its old cgroup, so work gets the whole limit.
func (c *Cgroup) Inside(work func()) {
	c.tb.Helper()
	move := func(procs string) {
		if err := writeNumber(procs, int64(os.Getpid())); err != nil {
			c.tb.Fatal(err)
		}
	}
	move(c.Procs())
	defer move(filepath.Join(c.parent, "cgroup.procs"))
	work()
}

// PageCache returns the bytes of the kernel's page cache that are charged to the cgroup.
func (c *Cgroup) PageCache() (bytes int64) {
	key := "file "
	if c.v1 {
		key = "cache "
	}
	for line := range strings.Lines(string(ReadFile(c.tb, filepath.Join(c.dir, "memory.stat")))) {
		if value, ok := strings.CutPrefix(line, key); ok {
			bytes, _ = strconv.ParseInt(strings.TrimSpace(value), 10, 64) // The kernel always writes a number.
		}
	}
	return bytes
}
