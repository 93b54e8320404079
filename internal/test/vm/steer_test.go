//go:build vmguest

package vm

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// steerDelay is far above what an emulated disk takes.
const steerDelay = 40 * time.Millisecond

// TestSteerWithNoArguments runs here because it steers every file system. This
// kernel has no tracepoints for hits, and the machine has cgroup v2.
func TestSteerWithNoArguments(t *testing.T) {
	contest := testenv.NewContest(t)
	if contest.Group.V1 {
		t.Fatal("the machine has cgroup v1")
	}
	exported := t.TempDir()
	exportOverNFS(t, exported)
	nfs, _ := mount(t, "127.0.0.1:/", "nfs4", "vers=4.1,addr=127.0.0.1,clientaddr=127.0.0.1,actimeo=1")
	contest.Hot["NFS"] = testenv.WriteDataSet(t, nfs+"/hot", 1, 2*size.MiB)
	shapeLoopback := func(args ...string) {
		testenv.Run(t, "tc", append([]string{"qdisc", "replace", "dev", "lo", "root", "netem"}, args...)...)
	}
	shapeLoopback("delay", (steerDelay / 2).String())
	t.Cleanup(func() { _ = exec.Command("tc", "qdisc", "del", "dev", "lo", "root").Run() })
	contest.WantLost()
	timeHotReads := func() time.Duration {
		start := time.Now()
		contest.Group.Inside(contest.Hot["NFS"].ReadAll)
		return time.Since(start)
	}
	alone := timeHotReads()

	daemon := testenv.Steer(t, contest.Group)
	contest.AwaitKept(daemon)
	t.Logf("reading the hot file over NFS took %v with the kernel alone, and %v steered", alone, timeHotReads())

	t.Log("a disk is mounted after the daemon has started")
	late := testenv.SlowFileSystem(t, "ext4", 96*size.MiB)
	contest.Hot["large file"] = testenv.WriteDataSet(t, late.Dir+"/file", 1, size.MiB)
	contest.Hot["small files"] = testenv.WriteDataSet(t, late.Dir+"/tree", 32, 8*size.KiB)
	contest.Hot["mapped file"] = testenv.WriteDataSet(t, late.Dir+"/mapped", 1, size.MiB)
	contest.Hot["mapped file"].Mapped = true
	late.SetDelay(steerDelay)
	contest.AwaitKept(daemon)
	t.Log("\n" + daemon.Run("status"))
	devices := daemon.Status().Devices
	for _, dir := range []string{nfs, late.Dir, contest.Fast.Dir} {
		if !slices.ContainsFunc(devices, func(d testenv.DeviceStatus) bool {
			return d.Source == dir && d.Hits+d.Misses > 0 && d.MeanLatencyUS > 0
		}) {
			t.Errorf("the status does not price %s: %+v", dir, devices)
		}
	}

	t.Log("the NFS server stops answering while its pages are kept")
	hung := contest.Hot["NFS"]
	hung.Close()
	delete(contest.Hot, "NFS")
	shapeLoopback("loss", "100%")
	defer shapeLoopback("delay", "0ms")
	stuck := testenv.Start(t, "cat", hung.Paths[0], nfs+"/absent")
	// A reader is now stuck on the mount, and the daemon must release its pages there.
	daemon.Run("set", deviceAt(t, daemon, nfs), "--max", "4KiB")
	contest.Hot["new file"] = testenv.WriteDataSet(t, late.Dir+"/new", 1, size.MiB)
	contest.AwaitKept(daemon)
	stopPromptly(t, daemon)

	t.Log("a daemon starts while the mount hangs, and programs then need the memory")
	daemon.Restart()
	contest.WantNoOOM(daemon, late)
	stopPromptly(t, daemon)
	if stuck.Exited() {
		t.Errorf("the mount did not hang: %.100q", stuck.Output())
	}
}

func deviceAt(t *testing.T, daemon *testenv.Daemon, dir string) string {
	t.Helper()
	for _, device := range daemon.Status().Devices {
		if device.Source == dir {
			return device.Name
		}
	}
	t.Fatalf("no device is at %s", dir)
	return ""
}

func stopPromptly(t *testing.T, daemon *testenv.Daemon) {
	t.Helper()
	stopped := make(chan error, 1)
	go func() { stopped <- daemon.Stop() }()
	select {
	case err := <-stopped:
		must(t, err)
	case <-time.After(10 * time.Second):
		stacks := testenv.Run(t, "sh", "-c", fmt.Sprintf("cat /proc/%d/task/*/stack; true", daemon.PID()))
		t.Fatalf("the daemon has not stopped after 10 s. Its threads are in:\n%s", strings.TrimSpace(stacks))
	}
}

// TestSteerTheHostsOwnMemory has no cgroup limit in force. A file in memory
// leaves the machine about as little room as a contest's cgroup has.
func TestSteerTheHostsOwnMemory(t *testing.T) {
	contest, slow := testenv.NewContest(t), testenv.SlowFileSystem(t, "ext4", 64*size.MiB)
	contest.Group = testenv.MemoryCgroup(t, 64*size.GiB)
	contest.Hot["file"] = testenv.WriteDataSet(t, slow.Dir, 1, 2*size.MiB)
	slow.SetDelay(steerDelay)
	available := func() int64 {
		proc, err := procfs.NewDefaultFS()
		must(t, err)
		memory, err := proc.Meminfo()
		must(t, err)
		return int64(*memory.MemAvailableBytes)
	}
	memory, _ := mount(t, "tmpfs", "tmpfs", "size=100%")
	testenv.Run(t, "fallocate", "--length", fmt.Sprint(available()-testenv.ContestMemory), memory+"/filler")
	contest.WantLost()
	daemon := testenv.Steer(t, nil)
	contest.AwaitKept(daemon)
	t.Log("\n" + daemon.Run("status"))

	testenv.Run(t, "dd", "if=/dev/zero", "of=/dev/null", "count=1", fmt.Sprint("bs=", available()*3/4))
	if counts := string(testenv.ReadFile(t, "/proc/vmstat")); !strings.Contains(counts, "\noom_kill 0\n") {
		t.Error("the kernel has killed a process for memory")
	}
}
