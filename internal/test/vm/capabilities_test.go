//go:build vmguest

package vm

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

// Debian's kernel restricts tracing further than the mainline does.
func TestTwoCapabilitiesSuffice(t *testing.T) {
	if isOldestKernel(t) { // it charges maps to this limit
		must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 64 * size.MiB, Max: 64 * size.MiB}))
	}
	disk := nvmeDisk(t, "plain")
	command := testenv.AsNobody(t, []uintptr{unix.CAP_BPF, unix.CAP_PERFMON}, "watch", "--json", "--latency", "ebpf", disk)
	finish := testenv.StartCommand(t, command).Measuring()
	testenv.Fio(t, "--filename=/dev/"+disk, "--direct=1", "--rw=randread", "--number_ios=100")
	var report watch.Report
	finish(&report)
	if d := report.Devices[0]; d.Reads != 100 || d.LatencySource != watch.SourceProbe {
		t.Errorf("got %+v", d)
	}
}
