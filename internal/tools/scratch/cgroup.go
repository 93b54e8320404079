// Package scratch makes the short-lived kernel objects that the demo of steering
// runs on. Each goes away with the process that made it, however that ends.
package scratch

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/prometheus/procfs"
)

const cgroupRoot = "/sys/fs/cgroup"

// Cgroup is a new memory cgroup.
type Cgroup struct {
	Dir string
	V1  bool

	home     string // The cgroup that this process started in.
	remover  *exec.Cmd
	lifeline io.Closer
}

// removerScript waits for its input to close, and then for the cgroup to empty.
const removerScript = `read -r _; for i in $(seq 500); do rmdir "$0" && exit; sleep 0.02; done; exit 1`

// NewCgroup makes a cgroup that is held to limit bytes.
func NewCgroup(limit int64) (*Cgroup, error) {
	c := new(Cgroup)
	parent, err := c.findParent()
	if err == nil {
		c.Dir, err = os.MkdirTemp(parent, "ballast")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make a memory cgroup: %w", err)
	}
	// A cgroup outlives its maker, so another process removes it, even after kill -9.
	c.remover = exec.Command("sh", "-c", removerScript, c.Dir)
	c.remover.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if c.lifeline, err = c.remover.StdinPipe(); err == nil {
		err = c.remover.Start()
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(c.Dir))
	}
	limitFile := "memory.max"
	if c.V1 {
		limitFile = "memory.limit_in_bytes"
	}
	if err := writeNumber(filepath.Join(c.Dir, limitFile), limit); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// findParent returns the nearest cgroup whose children can have memory limits.
// Under cgroup v2 only the root may have both processes and such children.
func (c *Cgroup) findParent() (string, error) {
	self, err := procfs.Self()
	if err != nil {
		return "", err
	}
	groups, err := self.Cgroups()
	if err != nil {
		return "", err
	}
	for _, group := range groups {
		if slices.Contains(group.Controllers, "memory") {
			c.home, c.V1 = filepath.Join(cgroupRoot, "memory", group.Path), true
			return c.home, nil
		}
		if group.HierarchyID == 0 {
			c.home = filepath.Join(cgroupRoot, group.Path)
		}
	}
	for dir := c.home; strings.HasPrefix(dir, cgroupRoot); dir = filepath.Dir(dir) {
		controllers, _ := os.ReadFile(filepath.Join(dir, "cgroup.subtree_control")) // If it fails, look higher.
		if slices.Contains(strings.Fields(string(controllers)), "memory") {
			return dir, nil
		}
	}
	return "", errors.New("the memory controller is not enabled in any cgroup.subtree_control under " + cgroupRoot)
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
func (c *Cgroup) Procs() string { return filepath.Join(c.Dir, "cgroup.procs") }

// Join moves this process into the cgroup. The memory that it already has stays
// charged to its old cgroup.
func (c *Cgroup) Join() error { return writeNumber(c.Procs(), int64(os.Getpid())) }

// Leave moves this process back to where it started.
func (c *Cgroup) Leave() error {
	return writeNumber(filepath.Join(c.home, "cgroup.procs"), int64(os.Getpid()))
}

// Close removes the cgroup, which every process must have left.
func (c *Cgroup) Close() error {
	c.lifeline.Close()
	if c.remover.Wait() != nil {
		return fmt.Errorf("cannot remove the cgroup %s", c.Dir)
	}
	return nil
}
