package testenv

import (
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/tools/scratch"
)

// Cgroup is a memory cgroup that lasts as long as its test.
type Cgroup struct {
	*scratch.Cgroup
	tb testing.TB
}

// MemoryCgroup makes a cgroup that is held to limit bytes until the test ends.
func MemoryCgroup(tb testing.TB, limit int64) *Cgroup {
	tb.Helper()
	NeedRoot(tb)
	group, err := scratch.NewCgroup(limit)
	if err != nil {
		Missing(tb, "needs cgroups: %v", err)
	}
	tb.Cleanup(func() { check(tb, group.Close()) })
	return &Cgroup{group, tb}
}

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
	check(c.tb, c.Join())
	defer func() { check(c.tb, c.Leave()) }()
	work()
}

// PageCache returns the bytes of the kernel's cache on the cgroup's account.
func (c *Cgroup) PageCache() int64 {
	if c.V1 {
		return c.counter("memory.stat", "cache")
	}
	return c.counter("memory.stat", "file")
}

// OOMKills returns how many of the cgroup's processes the kernel has killed for memory.
func (c *Cgroup) OOMKills() int64 {
	if c.V1 {
		return c.counter("memory.oom_control", "oom_kill")
	}
	return c.counter("memory.events", "oom_kill")
}

func (c *Cgroup) counter(file, key string) int64 {
	c.tb.Helper()
	for line := range strings.Lines(string(ReadFile(c.tb, filepath.Join(c.Dir, file)))) {
		if value, ok := strings.CutPrefix(line, key+" "); ok {
			n, err := strconv.ParseInt(strings.TrimSpace(value), 10, 64)
			check(c.tb, err)
			return n
		}
	}
	c.tb.Fatalf("%s has no %s", file, key)
	return 0
}

// ProgramMemory returns the bytes on the cgroup's account that are not the
// kernel's cache of files: its programs' own memory, and the kernel's for them.
func (c *Cgroup) ProgramMemory() int64 {
	file := "memory.current"
	if c.V1 {
		file = "memory.usage_in_bytes"
	}
	used, err := strconv.ParseInt(strings.TrimSpace(string(ReadFile(c.tb, filepath.Join(c.Dir, file)))), 10, 64)
	check(c.tb, err)
	return used - c.PageCache()
}
