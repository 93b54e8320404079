//go:build vmguest

package vm

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

// exportOverNFS starts the kernel's server, and gives it the answers that it
// would otherwise ask of mountd.
func exportOverNFS(t *testing.T, dir string) {
	const insecurePorts, noSubtreeCheck, hasFSID = 0x2, 0x400, 0x2000
	testenv.Run(t, "modprobe", "-a", "nfsd", "nfsv4")
	control, _ := mount(t, "nfsd", "nfsd", "")
	write := func(path, format string, args ...any) {
		must(t, os.WriteFile(path, fmt.Appendf(nil, format+"\n", args...), 0))
	}
	write(control+"/versions", "-2 -3") // they need rpcbind
	write(control+"/nfsv4gracetime", "10")
	write(control+"/portlist", "tcp 2049")
	write(control+"/threads", "2")
	t.Cleanup(func() { write(control+"/threads", "0") })
	dir = strings.ReplaceAll(dir, " ", `\040`)
	expiry := time.Now().Add(time.Hour).Unix()
	write("/proc/net/rpc/auth.unix.ip/channel", "nfsd 127.0.0.1 %d guest", expiry)
	write("/proc/net/rpc/auth.unix.gid/channel", "0 %d 0", expiry)
	write("/proc/net/rpc/nfsd.export/channel", "guest %s %d %d 0 0 0", dir, expiry, insecurePorts|noSubtreeCheck|hasFSID)
	write("/proc/net/rpc/nfsd.fh/channel", `guest 1 \x00000000 %d %s`, expiry, dir)
}

func TestNFSComesFromMountstats(t *testing.T) {
	exported := t.TempDir()
	must(t, os.WriteFile(exported+"/file", make([]byte, 1<<20), 0o666))
	exportOverNFS(t, exported)
	dir, _ := mount(t, "127.0.0.1:/", "nfs4", "vers=4.1,addr=127.0.0.1,clientaddr=127.0.0.1")
	wantKind(t, dir, "nfs4", "none")

	finish := testenv.Watch(t, dir)
	fio := testenv.Fio(t, "--filename="+dir+"/file", "--direct=1", "--rw=randrw", "--number_ios=200")
	var report watch.Report
	finish(&report)
	d := report.Devices[0]
	if d.LatencySource != watch.SourceMountstats || !strings.Contains(strings.Join(report.Notes, ""), "using mountstats") ||
		int64(d.Reads) != fio.Read.Requests || int64(d.Writes) != fio.Write.Requests || d.ReadMeanUS <= 0 {
		t.Errorf("got %+v, and fio %+v", report, fio)
	}
}
