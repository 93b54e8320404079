package testenv

import (
	"fmt"
	"maps"
	"testing"
	"time"
)

// ContestMemory is the limit of a [Contest]'s cgroup.
const ContestMemory = 64 << 20

// Contest sets hot data on slow devices against a busy file on a fast one, in a
// cgroup too small for both. Every page is read about as often as any other, so
// the kernel alone keeps few of the slow pages, and steering should keep them all.
type Contest struct {
	Group *Cgroup
	Fast  *FileSystem
	// Busy is the file on the fast device.
	Busy *DataSet
	// Hot is the data on slow devices, by a name for messages. The test fills it in.
	Hot map[string]*DataSet

	tb       testing.TB
	readBusy func()
}

// NewContest makes the cgroup and the fast file system, with its busy file.
func NewContest(tb testing.TB) *Contest {
	tb.Helper()
	c := &Contest{tb: tb, Group: MemoryCgroup(tb, ContestMemory), Hot: map[string]*DataSet{}}
	c.Fast = FastFileSystem(tb, "ext4", 6*ContestMemory)
	c.Busy = WriteDataSet(tb, c.Fast.Dir+"/busy", 1, 3*ContestMemory)
	c.readBusy = c.Busy.RandomReader(1)
	return c
}

// For returns the same contest, with its failures going to a subtest.
func (c *Contest) For(tb testing.TB) *Contest {
	shared := *c
	shared.tb = tb
	return &shared
}

// Steer starts a daemon in the cgroup. It adds the fast file system to the arguments.
func (c *Contest) Steer(args ...string) *Daemon {
	c.tb.Helper()
	return Steer(c.tb, c.Group, append(args, "fast="+c.Fast.Dir)...)
}

// Churn reads as much of the busy file, at random, as it is long.
func (c *Contest) Churn() {
	c.Group.Inside(func() {
		for range c.Busy.Size() / c.Busy.BlockBytes() {
			c.readBusy()
		}
	})
}

// Round reads the hot data once and then churns.
func (c *Contest) Round() {
	c.Group.Inside(func() {
		for _, set := range c.Hot {
			set.ReadAll()
		}
	})
	c.Churn()
}

// WantLost plays three rounds, and fails the test if the last leaves most of the
// hot data cached. It shows that the kernel does not keep that data unaided.
func (c *Contest) WantLost() {
	c.tb.Helper()
	for range 3 {
		c.Round()
	}
	for name, set := range c.Hot {
		if share := set.CachedShare(); share > 0.5 {
			c.tb.Fatalf("%.0f%% of %s is cached with no steering", 100*share, name)
		}
	}
}

// AwaitKept plays rounds until each hot set has come through one with nine tenths
// of it cached. On a busy machine the daemon is late at times, and then some set loses pages.
func (c *Contest) AwaitKept(d *Daemon) {
	c.tb.Helper()
	waiting := maps.Clone(c.Hot)
	for start, rounds := time.Now(), 1; ; rounds++ {
		c.Round()
		lost := ""
		for name, set := range waiting {
			if share := set.CachedShare(); share < 0.9 {
				lost += fmt.Sprintf("\n%3.0f%% of %s", 100*share, name)
			} else {
				delete(waiting, name)
			}
		}
		if lost == "" {
			c.tb.Logf("the hot data was kept after %d rounds and %.1f s", rounds, time.Since(start).Seconds())
			return
		}
		if d.Exited() || time.Since(start) > waitTimeout && rounds >= 10 {
			c.tb.Fatalf("after %d rounds the cache holds only:%s\n%s", rounds, lost, d.Run("status"))
		}
	}
}

// wantRoom runs a program that takes that many bytes at once, and fails the
// test if the kernel has had to kill anything in the cgroup.
func (c *Contest) wantRoom(group *Cgroup, bytes int64) {
	c.tb.Helper()
	output, err := group.Command("dd", "if=/dev/zero", "of=/dev/null", "count=1", "iflag=fullblock", fmt.Sprint("bs=", bytes)).CombinedOutput()
	if kills := group.OOMKills(); err != nil || kills > 0 {
		c.tb.Fatalf("taking %d MiB gave %v and %d OOM kills\n%s", bytes>>20, err, kills, output)
	}
}

// WantNoOOM has programs take nearly all the memory of two cgroups in which the
// pages of a slow device are worth keeping: the daemon's own, and a neighbour's.
func (c *Contest) WantNoOOM(d *Daemon, slow *FileSystem) {
	c.tb.Helper()
	const neighbourMemory, hotBytes, slack = 32 << 20, 16 << 20, 8 << 20
	neighbour := MemoryCgroup(c.tb, neighbourMemory)
	theirs := WriteDataSet(c.tb, slow.Dir+"/neighbour", 1, hotBytes)
	ours := WriteDataSet(c.tb, slow.Dir+"/ours", 1, hotBytes)
	c.AwaitKept(d)
	for range 3 {
		neighbour.Inside(theirs.ReadAll)
		c.Group.Inside(ours.ReadAll)
	}
	c.Round()
	theirs.Close()
	ours.Close()
	c.wantRoom(neighbour, neighbourMemory-slack)
	c.wantRoom(c.Group, ContestMemory-c.Group.ProgramMemory()-slack)
}
