package bench

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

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
				result = d.HandOver()
				took = time.Since(began)
				b.ReportMetric(hitRatio(testenv.DeviceStatus{}), "hit%-while-moving")
				start = d.Device("db")
			}), "slowest-ms-with")
			b.ReportMetric(hitRatio(start), "hit%-after")
			b.ReportMetric(1000*result.PauseSeconds, "pause-ms")
			b.ReportMetric(took.Seconds(), "command-s")
			b.ReportMetric(float64(result.MovedBytes)/size.GiB, "moved-GiB")
			b.ReportMetric(0, "ns/op")
		})
	}
}
