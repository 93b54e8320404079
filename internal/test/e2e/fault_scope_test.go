package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/scenario"
)

func TestADiskHasSeveralFaultsEachInItsRange(t *testing.T) {
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+testenv.SparseFile(t, size.MiB)+",noreadahead")
	user := useExport(t, d, "disk")
	d.Run("fault", "disk", "--errno", "ENOSPC", "--only", "write", "--range", "8KiB-16KiB")
	d.Run("fault", "disk", "--errors", "100%", "--only", "read", "--range", "12KiB-")
	for page, want := range [][2]error{{nil, nil}, {nil, nil}, {nil, syscall.ENOSPC}, {syscall.EIO, syscall.ENOSPC}, {syscall.EIO, nil}} {
		if read, write := user.read(int64(page)), user.zero(int64(page)); !errors.Is(read, want[0]) || !errors.Is(write, want[1]) {
			t.Errorf("page %d gives %v and %v, want %v", page, read, write, want)
		}
	}
	var status admin.Status
	if err := json.Unmarshal([]byte(d.Run("status", "--json")), &status); err != nil || len(status.Devices[0].Faults) != 2 {
		t.Errorf("status has %+v (%v)", status.Devices[0].Faults, err)
	}
	d.Run("fault", "--clear", "--only", "read", "--range", "12KiB-")
	if text := d.Run("status"); user.read(9) != nil || !strings.Contains(text, "errors 100%, errno ENOSPC, only write, range 8KiB-16KiB") {
		t.Errorf("after one fault was cleared:\n%s", text)
	}
	wantRefusal(t, 1, "has no paths or metadata", "fault", "disk", "--stall", "--path", "*.db", "--admin", d.Admin)
	wantRefusal(t, 2, "is no operation", "fault", "disk", "--stall", "--only", "sink", "--admin", d.Admin)
}

// eachOperation has, for each operation, a script that needs it in the directory $1.
var eachOperation = map[string]string{
	"read":    `cat $1/cold`,
	"write":   `echo x | dd of=$1/file conv=notrunc`,
	"fsync":   `sync $1/file`,
	"open":    `: < $1/file`,
	"stat":    `stat $1/unseen`,
	"readdir": `ls $1`,
	"create":  `touch $1/created`,
	"mkdir":   `mkdir $1/made`,
	"link":    `ln -s file $1/link`,
	"rename":  `mv $1/old $1/new`,
	"unlink":  `rm $1/doomed`,
	"rmdir":   `rmdir $1/empty`,
	"setattr": `chmod 600 $1/file`,
}

// fillForOperations gives a directory what eachOperation's scripts use.
func fillForOperations(t *testing.T, dir string) {
	t.Helper()
	testenv.Run(t, "sh", "-c", `mkdir -p "$0/empty" && cd "$0" && for f in cold file unseen old doomed; do echo text > $f; done`, dir)
}

func TestAFaultPicksItsOperationAndPathInTheMount(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	for op, script := range eachOperation {
		fillForOperations(t, filepath.Join(source, op, "hit"))
		fillForOperations(t, filepath.Join(source, op, "spared"))
		m.Run("fault", "dir", "--errno", "EDQUOT", "--only", op, "--path", op+"/hit")
		run := "f() { " + script + "; }; export LC_ALL=C; (f dir/" + op
		if got := m.shell(run + "/hit) 2>&1 || echo failed"); !strings.Contains(got, "quota exceeded") {
			t.Errorf("%s under its fault printed %q", op, got)
		}
		m.shell(run + "/spared) 2>&1")
	}
}

func TestAStallHoldsMetadataAndItsCallerCanBeKilled(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	held := func(name string) *testenv.Process {
		p := testenv.Start(t, "mkdir", m.path("dir/"+name))
		p.Await("mkdir to wait for the mount", func() bool {
			where, _ := os.ReadFile(filepath.Join("/proc", strconv.Itoa(p.PID()), "wchan"))
			return strings.Contains(string(where), "request")
		})
		return p
	}
	m.Run("fault", "dir", "--stall")
	held("killed").Kill()
	waiting := held("made")
	if entries, _ := os.ReadDir(source); len(entries) > 0 {
		t.Errorf("%v got through the stall", entries)
	}
	m.Run("fault", "--clear")
	m.must(waiting.Wait())
	if entries, _ := os.ReadDir(source); len(entries) != 1 || entries[0].Name() != "made" {
		t.Errorf("after the stall the source has %v", entries)
	}
}

func TestAScenarioReportsTheRealClientsInEachPhase(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir(), "disk="+testenv.SparseFile(t, size.MiB))
	testenv.Start(t, "sh", "-c", `while echo x | dd of="$0" conv=fsync status=none; do :; done`, m.path("dir/log"))
	user := useExport(t, m.Daemon, "disk")
	player := testenv.Start(t, testenv.Ballast(t), "scenario", "--admin", m.Admin, "--json", scenarioFile(t, `
		duration = "4s"
		sample = "800ms"
		device = [{name = "dir"}, {name = "disk"}]
		fault = [
			{devices = ["dir"], from = "2s", delay = "20ms", only = "fsync", path = ["log"]},
			{devices = ["dir"], from = "2s", delay = "10ms", only = "fsync", path = ["log"]},
		]`))
	testenv.Eventually(t, "the scenario to end", func() bool { return user.read(0) != nil || player.Exited() })
	var got scenario.Report
	if err := errors.Join(player.Wait(), json.Unmarshal([]byte(player.Output()), &got)); err != nil {
		t.Fatal(err)
	}
	for i, phase := range got.Runs[0].Phases {
		var served int64
		for _, op := range phase.Operations {
			served += op.Count
		}
		fsync := phase.Operations["fsync"]
		if served != phase.Requests || phase.ThroughputMBs == 0 || phase.Operations["read"].Count == 0 || fsync.Count == 0 || fsync.MaxUS < float64(i*29000) {
			t.Errorf("phase %d is %+v", i, phase)
		}
	}
}
