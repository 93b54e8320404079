package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// slowDelay is far above what a fast loop device takes, even on a busy machine.
const slowDelay = 8 * time.Millisecond

// newContest returns a contest with one hot file, on a slow ext4 file system.
func newContest(t *testing.T) (*testenv.Contest, *testenv.FileSystem) {
	contest, slow := testenv.NewContest(t), testenv.SlowFileSystem(t, "ext4", 128*size.MiB)
	contest.Hot["file"] = testenv.WriteDataSet(t, slow.Dir+"/hot", 1, 2*size.MiB)
	slow.SetDelay(slowDelay)
	return contest, slow
}

// addEveryShape adds a large file and a tree of small ones to be read, and the
// same to be mapped. Each of the four has that many bytes.
func addEveryShape(t *testing.T, sets map[string]*testenv.DataSet, kind, dir string, bytes int64, smallFiles int) {
	for _, access := range []string{"read", "mmap"} {
		for shape, files := range map[string]int{"large": 1, "small": smallFiles} {
			set := testenv.WriteDataSet(t, filepath.Join(dir, access, shape), files, bytes/int64(files))
			set.Mapped = access == "mmap"
			sets[kind+" "+shape+" "+access] = set
		}
	}
}

func TestSteerKeepsTheSlowPagesOfEveryFileSystem(t *testing.T) {
	contest := testenv.NewContest(t)
	var devices []string
	for _, kind := range []string{"ext4", "xfs", "btrfs", "overlay"} {
		slow := testenv.SlowFileSystem(t, kind, 300*size.MiB)
		addEveryShape(t, contest.Hot, kind, slow.Dir, 256*size.KiB, 16)
		devices = append(devices, kind+"="+slow.Dir)
		slow.SetDelay(slowDelay)
	}
	contest.WantLost()
	daemon := contest.Steer(devices...)
	contest.AwaitKept(daemon)
	for _, device := range daemon.Status().Devices {
		if device.Name != "fast" && (device.Misses == 0 || device.MeanLatencyUS < float64(slowDelay.Microseconds())/2) {
			t.Errorf("the status of a slow device is %+v", device)
		}
	}
}

// A maximum makes the daemon drop pages though there is memory to spare, so the
// kernel evicts none, and every page that goes is the daemon's work. The daemon
// has the capabilities and the config of its unit, and the files are another user's.
func TestSteerDropsPagesOfEveryFileSystem(t *testing.T) {
	sets := map[string]*testenv.DataSet{}
	var devices []string
	for _, kind := range []string{"ext4", "xfs", "btrfs", "overlay"} {
		fs := testenv.FastFileSystem(t, kind, 300*size.MiB)
		addEveryShape(t, sets, kind, fs.Dir, 4*size.MiB, 128)
		testenv.Run(t, "sh", "-ec", `chown -R 7:7 "$0"/*/; chmod -R go= "$0"/*/; sync -f "$0"`, fs.Dir)
		devices = append(devices, kind+"="+fs.Dir+",max=512KiB")
	}
	group := testenv.MemoryCgroup(t, size.GiB)
	confine(t, testenv.Ballast(t), "ballast-steer.service")
	daemon := testenv.Steer(t, group, append(devices, "--config", packaging+"steer.toml")...)
	for name, set := range sets {
		group.Inside(set.ReadAll)
		t.Run(name, func(t *testing.T) {
			testenv.Eventually(t, "the pages to go", func() bool { return set.CachedShare() < 0.5 })
		})
	}
	if t.Failed() {
		t.Log(daemon.Run("status"))
	}
}

// The kernel cannot walk from its cache alone through a name that a server must
// confirm, as on NFS, 9p or FUSE.
func TestSteerDropsPagesOfAMountBelowARemoteOne(t *testing.T) {
	fs, remote := testenv.FastFileSystem(t, "ext4", 64*size.MiB), testenv.MountPoint(t)
	point := remote + "/point"
	bindfs := testenv.Start(t, "bindfs", "-f", "-o", "entry_timeout=0", t.TempDir(), remote)
	bindfs.Await("bindfs to mount", func() bool { return exec.Command("mountpoint", "-q", remote).Run() == nil })
	if err := errors.Join(os.Mkdir(point, 0o755), syscall.Mount(fs.Dir, point, "", syscall.MS_BIND, ""), syscall.Unmount(fs.Dir, 0)); err != nil {
		t.Fatal(err)
	}
	file, group := testenv.WriteDataSet(t, point, 1, 4*size.MiB), testenv.MemoryCgroup(t, size.GiB)
	daemon := testenv.Steer(t, group, "disk="+point+",max=512KiB")
	group.Inside(file.ReadAll)
	daemon.Await("the pages to go", func() bool { return file.CachedShare() < 0.5 })
}

// A scan through a mapping makes the kernel read far ahead, in large folios.
func TestSteerKeepsSlowPagesThroughAMappedScan(t *testing.T) {
	contest, slow := newContest(t)
	daemon, hot := contest.Steer("slow="+slow.Dir), contest.Hot["file"]
	contest.AwaitKept(daemon)
	contest.Busy.Close()
	contest.Busy.Mapped = true
	daemon.Await("the hot file to outlast a scan", func() bool {
		contest.Group.Inside(hot.ReadAll)
		contest.Group.Inside(contest.Busy.ReadAll)
		return hot.CachedShare() > 0.9
	})
}

func TestSteerWithThePapersPolicies(t *testing.T) {
	contest, slow := newContest(t)
	for _, policy := range []string{"lazy-clock", "partitioned-clock"} {
		testenv.Evict(t, contest.Hot["file"].Paths...)
		daemon := contest.Steer("--policy", policy, "slow="+slow.Dir)
		contest.AwaitKept(daemon)
		if status := daemon.Status(); status.Policy != policy {
			t.Errorf("--policy %s gave %+v", policy, status)
		}
		if err := daemon.Stop(); err != nil {
			t.Error(err)
		}
	}
}

func TestSteerDryRunChangesNothing(t *testing.T) {
	contest, slow := newContest(t)
	daemon := contest.Steer("--dry-run", "slow="+slow.Dir)
	testenv.Eventually(t, "a saving to be reported", func() bool {
		contest.Round()
		return daemon.Device("slow").Steering.WouldSaveSeconds > 0
	})
	contest.WantLost()
	if status := daemon.Run("status"); !strings.Contains(status, "would have saved") {
		t.Errorf("the status is:\n%s", status)
	}
	if err := daemon.Stop(); err != nil || !strings.Contains(daemon.Output(), "Steering would have saved") {
		t.Errorf("it ended with %v, and no sum", err)
	}
}

func fetchMetrics(t *testing.T, address string) string {
	t.Helper()
	response, err := http.Get("http://" + address + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return string(body)
}

func TestSteerIsOperatedLikeServe(t *testing.T) {
	contest, slow := newContest(t)
	metrics, config := testenv.FreeAddress(t), filepath.Join(t.TempDir(), "steer.toml")
	writeConfig := func(weight int) {
		text := fmt.Sprintf("version = 1\nmetrics = %q\n[[device]]\nname = 'slow'\nsource = %q\nweight = %d\n[[device]]\nname = 'fast'\nsource = %q\n",
			metrics, slow.Dir, weight, contest.Fast.Dir)
		if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	writeConfig(2)
	serving := testenv.Serve(t, "--cache", "1MiB", "--latency", "ebpf", "a="+testenv.WriteDataSet(t, slow.Dir+"/served", 1, size.MiB).Paths[0])
	daemon := testenv.Steer(t, contest.Group, "--config", config)
	contest.AwaitKept(daemon)
	contest.Round()
	hot := contest.Hot["file"]

	t.Run("status", func(t *testing.T) {
		status, device := daemon.Status(), daemon.Device("slow")
		if status.Mode != "steer" || status.Policy != "auto" || len(status.Devices) != 2 ||
			status.CacheBytes < testenv.ContestMemory/4 || status.CacheBytes > testenv.ContestMemory {
			t.Errorf("the status is %+v", status)
		}
		if device.Misses == 0 || device.OriginReadBytes == 0 || device.LatencySource != "ebpf" || device.Weight != 2 ||
			device.ResidentBytes < hot.Size()/2 || device.ResidentBytes > 2*hot.Size() || device.MeanLatencyUS < daemon.Device("fast").MeanLatencyUS {
			t.Errorf("the slow device is %+v", device)
		}
		if text := daemon.Run("status"); !strings.Contains(text, "slow") || !strings.Contains(text, "fast") {
			t.Errorf("the status is:\n%s", text)
		}
	})
	t.Run("beside serve", func(t *testing.T) {
		if _, err := openExport(t, serving, "a").ReadAt(make([]byte, 4096), 0); err != nil {
			t.Fatal(err)
		}
		if status := serving.Status(); status.Mode != "serve" || status.Devices[0].LatencySource != "ebpf" {
			t.Errorf("the status is %+v", status)
		}
	})
	t.Run("top", func(t *testing.T) {
		socket := testenv.SocketPath(t)
		tmux := func(args ...string) string {
			return testenv.Run(t, "tmux", append([]string{"-u", "-f", "/dev/null", "-S", socket}, args...)...)
		}
		tmux("new-session", "-d", testenv.Ballast(t)+" top --interval 50ms --admin "+daemon.Admin)
		defer tmux("kill-server")
		testenv.Eventually(t, "both devices", func() bool {
			screen := tmux("capture-pane", "-p")
			return strings.Contains(screen, "slow") && strings.Contains(screen, "fast") && strings.Contains(screen, "█")
		})
	})
	t.Run("metrics", func(t *testing.T) {
		text := fetchMetrics(t, metrics)
		for _, name := range []string{"page_misses_total", "partition_resident_bytes", "miss_latency_seconds"} {
			if series := "ballast_" + name + `{device="slow"} `; !strings.Contains(text, series) || strings.Contains(text, series+"0\n") {
				t.Errorf("%s is missing or zero in:\n%s", series, text)
			}
		}
	})
	t.Run("file names stay behind the admin socket", func(t *testing.T) {
		if public := fetchMetrics(t, metrics) + daemon.Output(); strings.Contains(public, filepath.Base(hot.Paths[0])) {
			t.Errorf("the metrics or the log name a file:\n%s", public)
		}
		// Only the socket's own mode is left to keep other users out.
		if err := os.Chmod(filepath.Dir(strings.TrimPrefix(daemon.Admin, "unix:")), 0o755); err != nil {
			t.Fatal(err)
		}
		if output, err := testenv.AsNobody(t, nil, "status", "--admin", daemon.Admin).CombinedOutput(); err == nil {
			t.Errorf("another user was told:\n%s", output)
		}
	})
	t.Run("record", func(t *testing.T) {
		recorder, path := recordDaemon(t, daemon, "slow")
		hitsBefore := daemon.Device("slow").Hits
		testenv.Eventually(t, "hits to be counted", func() bool {
			contest.Group.Inside(hot.ReadAll)
			return daemon.Device("slow").Hits > hitsBefore+2*hot.Size()/4096
		})
		if err := recorder.Stop(); err != nil {
			t.Fatal(err)
		}
		if trace := summaryOfTrace(t, path); trace.Requests == 0 || trace.WorkingSetPages > hot.Size()/4096 {
			t.Errorf("the trace is %+v", trace)
		}
	})
	t.Run("reload", func(*testing.T) {
		writeConfig(3)
		daemon.Signal(syscall.SIGHUP)
		daemon.Await("the new weight", func() bool { return daemon.Device("slow").Weight == 3 })
	})
	t.Run("set", func(t *testing.T) {
		daemon.Run("set", "slow", "--max", "256KiB")
		testenv.Eventually(t, "the maximum to hold", func() bool {
			contest.Round()
			return hot.CachedShare() < 0.5
		})
		daemon.Run("set", "slow", "--max", "0")
		contest.AwaitKept(daemon)
		daemon.Run("set", "--cache", "16MiB")
		if status := daemon.Status(); status.CacheBytes != 16*size.MiB {
			t.Errorf("the status is %+v", status)
		}
	})
}

func TestSteerSaysWhatIsWrong(t *testing.T) {
	fs, ballast := testenv.FastFileSystem(t, "ext4", 16*size.MiB), testenv.Ballast(t)
	admin := "--admin=unix:" + testenv.SocketPath(t)
	expectRefusal(t, 1, "/absent", ballast, "steer", admin, "a="+fs.Dir+"/absent")
	expectRefusal(t, 2, "writeback", ballast, "steer", admin, "a="+fs.Dir+",writeback")
	expectRefusal(t, 2, "nonesuch", ballast, "steer", admin, "--policy=nonesuch", "a="+fs.Dir)

	sockets := testenv.PublicDir(t)
	if err := os.Chmod(sockets, 0o777); err != nil {
		t.Fatal(err)
	}
	unprivileged := testenv.StartCommand(t, testenv.AsNobody(t, nil, "steer", "--admin=unix:"+sockets+"/s", "a="+fs.Dir))
	if err := unprivileged.Wait(); err == nil || !strings.Contains(unprivileged.Output(), "CAP_BPF") {
		t.Errorf("without privileges it gave %v", err)
	}

	testenv.NeedTools(t, "unshare")
	withoutBTF := testenv.StartCommand(t, exec.Command("unshare", "--mount", "sh", "-ec",
		`mount -t tmpfs tmpfs /sys/kernel/btf; exec "$@"`, "sh", ballast, "steer", admin, "a="+fs.Dir))
	if err := withoutBTF.Wait(); err == nil || !strings.Contains(withoutBTF.Output(), "BTF") {
		t.Errorf("without BTF it gave %v", err)
	}
}
