package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// BenchmarkRestart runs pgbench on a database in the mount, with a full cache. It
// compares a run that has a restart with one that has none: the slowest
// transaction of each, and the hit ratio before, while the pages move, and after.
func BenchmarkRestart(b *testing.B) {
	for _, cache := range []int64{size.GiB, 10 * size.GiB} {
		b.Run("cache="+size.Format(cache), func(b *testing.B) {
			if limit, _ := size.MemoryLimit(); limit < 2*cache {
				b.Skipf("needs %s of memory", size.Format(2*cache))
			}
			const database = 192 * size.MiB // with its log
			point := testenv.MountPoint(b)
			d := testenv.Serve(b, "--cache", strconv.FormatInt(cache, 10), "--latency", "self", "--mount", point, "--allow-other",
				"db="+testenv.PublicDir(b)+",nokernelcache", "filler="+testenv.SparseFile(b, cache-database))
			d.StopSuccessorAtEnd()
			pg := testenv.NewPostgres(b, point+"/db")
			pg.Start(nil, "shared_buffers=16MB", "synchronous_commit=off")
			pg.Fill("postgres", 5)
			testenv.Run(b, "dd", "if="+point+"/filler", "of=/dev/null", "bs=1M", "iflag=direct")
			pg.SQL("postgres", "CHECKPOINT; SELECT count(*) FROM pgbench_accounts WHERE filler <> ''")

			// run returns the slowest transaction, in milliseconds.
			run := func(during func()) (slowest float64) {
				logs := b.TempDir()
				wait := pg.StartBench("postgres", "--client=4", "--time="+fmt.Sprint(4+2*cache/size.GiB), "--log", "--log-prefix="+logs+"/log")
				time.Sleep(time.Second) // for the load to settle
				during()
				wait()
				files, _ := filepath.Glob(logs + "/log*")
				for line := range strings.Lines(string(testenv.ReadFile(b, files[0]))) {
					microseconds, _ := strconv.ParseFloat(strings.Fields(line)[2], 64)
					slowest = max(slowest, microseconds/1000)
				}
				return slowest
			}
			hitRatio := func(since testenv.DeviceStatus) float64 {
				now := d.Device("db")
				return 100 * float64(now.Hits-since.Hits) / float64(now.Hits-since.Hits+now.Misses-since.Misses)
			}
			start := d.Device("db")
			b.ReportMetric(run(func() {}), "slowest-ms-without")
			b.ReportMetric(hitRatio(start), "hit%-before")
			var result testenv.HandOver
			var took time.Duration
			b.ReportMetric(run(func() {
				began := time.Now()
				peak := watchMemory(d.PID())
				result = d.HandOver()
				b.ReportMetric(peak(), "peak-memory-x")
				took = time.Since(began)
				b.ReportMetric(hitRatio(testenv.DeviceStatus{}), "hit%-while-moving")
				start = d.Device("db")
			}), "slowest-ms-with")
			// The load above may have ended before the last page arrived.
			pg.StartBench("postgres", "--client=4", "--time=2")()
			b.ReportMetric(hitRatio(start), "hit%-after")
			b.ReportMetric(1000*result.PauseSeconds, "pause-ms")
			b.ReportMetric(took.Seconds(), "command-s")
			b.ReportMetric(float64(result.MovedBytes)/size.GiB, "moved-GiB")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// watchMemory samples the memory of a process and its children. peak ends that, and
// returns the most as a multiple of the first sample.
func watchMemory(pid int) (peak func() float64) {
	sample := func() (bytes uint64) {
		pids := []string{strconv.Itoa(pid)}
		lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
		for _, list := range lists {
			children, _ := os.ReadFile(list) // The thread may have ended.
			pids = append(pids, strings.Fields(string(children))...)
		}
		for _, text := range pids {
			id, _ := strconv.Atoi(text)
			if process, err := procfs.NewProc(id); err == nil {
				status, _ := process.NewStatus() // as above
				bytes += status.RssAnon
			}
		}
		return bytes
	}
	first, most := sample(), uint64(0)
	var done atomic.Bool
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for ; !done.Load(); time.Sleep(50 * time.Millisecond) {
			most = max(most, sample())
		}
	})
	return func() float64 {
		done.Store(true)
		sampler.Wait()
		return float64(most) / float64(first)
	}
}

// BenchmarkRestartPeers has a client on each of three nodes write and read one disk.
// It gives the slowest request on any node, over five restarts of one node or none.
func BenchmarkRestartPeers(b *testing.B) {
	cluster := testenv.NewCluster(b)
	home := cluster.AddNode("--cache", "64MiB", "disk="+testenv.SparseFile(b, size.MiB))
	user := cluster.AddNodes(2, "--cache", "64MiB", "disk=peer://disk")[0]
	slowest := func(during func()) float64 {
		var done atomic.Bool
		var clients sync.WaitGroup
		times := make([]time.Duration, len(cluster.Nodes))
		for i, node := range cluster.Nodes {
			uri, _ := nbdclient.ParseURI(node.URI("disk")) // It is valid.
			c, err := nbdclient.Dial(b.Context(), uri)
			if err != nil {
				b.Fatal(err)
			}
			defer c.Close()
			clients.Go(func() {
				page := make([]byte, 4096)
				for n := 0; !done.Load(); n++ {
					request, began := c.Read, time.Now()
					if n%2 == 0 {
						request = c.Write
					}
					if err := request(began.Add(time.Minute), page, 0); err != nil {
						b.Error(err)
						return
					}
					times[i] = max(times[i], time.Since(began))
					time.Sleep(2 * time.Millisecond)
				}
			})
		}
		for range 5 {
			during()
			time.Sleep(200 * time.Millisecond)
		}
		done.Store(true)
		clients.Wait()
		return 1000 * slices.Max(times).Seconds()
	}
	slowest(func() {}) // A home's first writes wait for the leases of any earlier run.
	b.ReportMetric(slowest(func() {}), "slowest-ms-without")
	b.ReportMetric(slowest(func() { home.HandOver() }), "slowest-ms-home")
	b.ReportMetric(slowest(func() { user.HandOver() }), "slowest-ms-attached")
	b.ReportMetric(0, "ns/op")
}
