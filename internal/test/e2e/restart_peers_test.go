package e2e

import (
	"bytes"
	"context"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

var earlierRelease = flag.String("earlier", "", "also test peers and restarts beside this `binary` of an earlier release")

// handOverTogether restarts some nodes at the same moment.
func handOverTogether(t *testing.T, nodes ...loopbackPeer) {
	t.Helper()
	var restarts []*testenv.Process
	for _, n := range nodes {
		n.StopSuccessorAtEnd()
		restarts = append(restarts, startBallast(t, n.Daemon, "restart"))
	}
	for _, restart := range restarts {
		if err := restart.Wait(); err != nil {
			t.Fatalf("%v: %s", err, restart.Output())
		}
	}
}

// failHandOver has the new process refuse the snapshot, when the old one has paused
// everything. image is a disk of the node's that another node uses.
func failHandOver(t *testing.T, n loopbackPeer, image string) {
	t.Helper()
	info, err := os.Stat(image)
	mustSucceed(t, err)
	mustSucceed(t, os.Truncate(image, info.Size()+4096))
	wantRefusal(t, 1, "has changed its size", "restart", "--admin", n.Admin)
	mustSucceed(t, os.Truncate(image, info.Size()))
}

// underRegisterLoad runs each step while clients use the device "disk" on every node.
// No request may fail, and the history must be linearizable.
func underRegisterLoad(t *testing.T, nodes []loopbackPeer, steps ...func()) {
	t.Helper()
	h := &history{t: t, start: time.Now(), writes: make([]atomic.Int64, len(nodes))}
	ctx, cancel := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer cancel()
	for i, n := range nodes {
		h.startClients(ctx, &clients, *faultSeed, i, n.Daemon)
	}
	h.awaitWrites()
	for _, step := range steps {
		step()
		h.awaitWrites()
	}
	cancel()
	clients.Wait()
	if err := h.firstError.Load(); err != nil {
		t.Errorf("a client got an error: %v", *err)
	}
	h.check()
	for _, n := range nodes {
		testenv.Eventually(t, "all to be members", func() bool {
			members := n.Status().Members
			return len(members) == len(nodes) && !slices.ContainsFunc(members, func(m testenv.Member) bool { return m.Unresponsive })
		})
	}
}

func TestNoClientOfAClusterNoticesRestarts(t *testing.T) {
	t.Parallel()
	disk, spare := testenv.SparseFile(t, registerDisk), testenv.SparseFile(t, size.MiB)
	home := servePeer(t, testenv.NewKey(t), "disk="+disk+",writeback,model=2ms")
	// This node is a home too, and the first uses its disk.
	both := home.joinedBy(t, "disk=peer://disk", "spare="+spare)
	user := home.joinedBy(t, "--tier", t.TempDir(), "--tier-size", "64MiB", "disk=peer://disk")
	home.Run("add", "spare=peer://spare")
	mustSucceed(t, useExport(t, home.Daemon, "spare").read(0))
	steps := []func(){
		func() { failHandOver(t, home, disk) },
		func() { failHandOver(t, both, spare) },
		func() { handOverTogether(t, home) },
		func() { handOverTogether(t, user) },
		func() { handOverTogether(t, home, both, user) },
	}
	underRegisterLoad(t, []loopbackPeer{home, both, user}, slices.Repeat(steps, max(3, *faultRounds))...)
	for _, n := range []loopbackPeer{home, both, user} {
		mustSucceed(t, useExport(t, n.Daemon, "disk").Flush(inAMinute()))
	}
}

func TestNodesOfAnEarlierReleaseDoNotNoticeRestarts(t *testing.T) {
	if *earlierRelease == "" {
		t.Skip("needs -earlier")
	}
	for name, earlierHome := range map[string]bool{"as the home": true, "beside the home": false} {
		t.Run(name, func(t *testing.T) {
			binaries := map[bool]string{true: *earlierRelease, false: testenv.Ballast(t)}
			t.Setenv("BALLAST_BINARY", binaries[earlierHome])
			home := servePeer(t, testenv.NewKey(t), "disk="+testenv.SparseFile(t, registerDisk)+",model=2ms")
			t.Setenv("BALLAST_BINARY", binaries[true])
			earlier := home.joinedBy(t, "disk=peer://disk")
			t.Setenv("BALLAST_BINARY", binaries[false])
			user := home.joinedBy(t, "disk=peer://disk")
			steps := []func(){func() { handOverTogether(t, user) }}
			if !earlierHome {
				steps = append(steps, func() { handOverTogether(t, home) })
			}
			underRegisterLoad(t, []loopbackPeer{home, earlier, user}, slices.Repeat(steps, max(5, *faultRounds))...)
		})
	}
}

func TestARestartedHomeHonoursTheLeaseOfANodeThatIsCutOff(t *testing.T) {
	t.Parallel()
	cluster := testenv.NewCluster(t)
	home := cluster.AddNode("--cache", "4MiB", "disk="+testenv.SparseFile(t, size.MiB))
	user := cluster.AddNode("--cache", "4MiB", "disk=peer://disk")
	local, remote, got := useExport(t, home.Daemon, "disk"), useExport(t, user.Daemon, "disk"), make([]byte, 3)
	mustSucceed(t, local.Write(inAMinute(), []byte("old"), 0))
	mustSucceed(t, remote.read(0))
	user.Host.CutOff()
	home.HandOver()
	mustSucceed(t, local.Write(inAMinute(), []byte("new"), 0))
	defer time.AfterFunc(300*time.Millisecond, user.Host.Reconnect).Stop() // A stale hit would come at once.
	if mustSucceed(t, remote.Read(inAMinute(), got, 0)); string(got) != "new" {
		t.Errorf("the node read %q", got)
	}
}

func TestNodesKeepTheirPagesAndTheirUnflushedWritesInMind(t *testing.T) {
	t.Parallel()
	const length = 2 * size.MiB
	home := servePeer(t, testenv.NewKey(t), "disk="+testenv.RandomFile(t, length, 1)+",writeback")
	user := home.joinedBy(t, "disk=peer://disk")
	c, got := useExport(t, user.Daemon, "disk"), make([]byte, length)
	mustSucceed(t, c.Write(inAMinute(), testenv.RandomBytes(length, 1)[:4096], 0))
	mustSucceed(t, c.Read(inAMinute(), got, 0))
	user.HandOver()
	successor := home.HandOver().PID
	if mustSucceed(t, c.Read(inAMinute(), got, 0)); !bytes.Equal(got, testenv.RandomBytes(length, 1)) || user.Device("disk").Misses > 0 {
		t.Errorf("the bytes differ, or were not cached: %+v", user.Device("disk"))
	}
	testenv.EndProcess(successor, syscall.SIGKILL)
	home.Restart()
	if first, second := c.Flush(inAMinute()), c.Flush(inAMinute()); first == nil || second != nil {
		t.Errorf("after the home's crash, flushes gave %v and %v, want one error", first, second)
	}
}

func TestNodesWithASharedOriginRunThroughRestartsAndGoOnSharing(t *testing.T) {
	t.Parallel()
	const length = 2 * size.MiB
	dir, want := t.TempDir(), testenv.RandomBytes(length, 1)
	mustSucceed(t, os.WriteFile(filepath.Join(dir, "file"), want, 0o600))
	devices := []string{"image=" + testenv.RandomFile(t, length, 1) + ",shared,model=20ms", "tree=" + dir + ",shared,nokernelcache,model=20ms"}
	points := []string{testenv.MountPoint(t), testenv.MountPoint(t)}
	first := servePeer(t, testenv.NewKey(t), append([]string{"--mount", points[0]}, devices...)...)
	second := first.joinedBy(t, append([]string{"--mount", points[1]}, devices...)...)
	open, err := os.Open(points[0] + "/tree/file")
	mustSucceed(t, err)
	defer open.Close()
	matches := func(point string) bool {
		file, fileErr := os.ReadFile(point + "/tree/file")
		image, imageErr := os.ReadFile(point + "/image")
		return fileErr == nil && imageErr == nil && bytes.Equal(file, want) && bytes.Equal(image, want)
	}
	var reader sync.WaitGroup
	var done atomic.Bool
	reader.Go(func() {
		for ok := true; ok; ok = !done.Load() {
			if !matches(points[0]) {
				t.Error("a read failed, or gave other bytes")
			}
		}
	})
	for range 3 {
		handOverTogether(t, first)
		handOverTogether(t, first, second)
	}
	done.Store(true)
	reader.Wait()
	for _, name := range []string{"image", "tree"} {
		testenv.Eventually(t, "the restarted node to supply "+name, func() bool {
			second.Run("drop", name)
			return matches(points[1]) && second.Device(name).PeerReadBytes >= length/2
		})
	}
}

func TestAnEarlierReleaseThatCannotTakeOverIsNotStarted(t *testing.T) {
	if *earlierRelease == "" {
		t.Skip("needs -earlier")
	}
	binary, point, ballast := filepath.Join(t.TempDir(), "ballast"), testenv.MountPoint(t), testenv.Ballast(t)
	mustSucceed(t, os.Symlink(ballast, binary))
	t.Setenv("BALLAST_BINARY", binary)
	d := testenv.Serve(t, "--cache", "1MiB", "--latency", "self", "--mount", point, "tree="+t.TempDir())
	t.Setenv("BALLAST_BINARY", ballast)
	mustSucceed(t, os.Remove(binary))
	mustSucceed(t, os.Symlink(*earlierRelease, binary))
	wantRefusal(t, 1, "cannot take over", "restart", "--admin", d.Admin)
	mustSucceed(t, os.WriteFile(point+"/tree/file", nil, 0o600))
	if strings.Contains(d.Output(), "has started") {
		t.Error("it was started")
	}
}

func TestAnEarlierReleaseCarriesOnWhenAnUpgradeAsksItToRestart(t *testing.T) {
	if *earlierRelease == "" {
		t.Skip("needs -earlier")
	}
	ballast := testenv.Ballast(t)
	t.Setenv("BALLAST_BINARY", *earlierRelease)
	d := testenv.Serve(t, "--cache", "1MiB", "--latency", "self", "disk="+testenv.SparseFile(t, 1<<20))
	t.Setenv("BALLAST_BINARY", ballast)
	user, config := useExport(t, d, "disk"), filepath.Join(t.TempDir(), "b.toml")
	mustSucceed(t, os.WriteFile(config, []byte("admin = '"+d.Admin+"'"), 0o600))
	wantRefusal(t, 1, "as new as this command", "restart", "--config", config)
	mustSucceed(t, user.zero(0))
}
