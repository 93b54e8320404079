package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/tools/drill"
)

// drillDirectory returns a directory for a drill, on a machine that allows one.
func drillDirectory(t *testing.T) string {
	t.Helper()
	testenv.MountPoint(t)
	if os.Geteuid() != 0 && exec.Command("unshare", "-Urm", "true").Run() != nil {
		testenv.Missing(t, "needs root or user namespaces")
	}
	return testenv.PublicDir(t)
}

// runDrill runs a shell script, whose $1 is the directory.
func runDrill(t *testing.T, dir, script string, flags ...string) (report drill.Report) {
	t.Helper()
	args := slices.Concat([]string{"drill", dir, "--json"}, flags, []string{"--", "sh", "-c", script, "sh", dir})
	if err := json.Unmarshal([]byte(testenv.Run(t, testenv.Ballast(t), args...)), &report); err != nil {
		t.Fatal(err)
	}
	return report
}

func findingsOf(report drill.Report, kind string) (faults []string) {
	for _, finding := range report.Findings {
		if finding.Kind == kind {
			faults = append(faults, finding.Fault)
		}
	}
	return faults
}

// In WAL mode SQLite syncs its log once for each commit.
func TestSQLitesCommitRateFollowsItsFsyncDelay(t *testing.T) {
	testenv.NeedTools(t, "sqlite3")
	const commits = 12
	dir := drillDirectory(t)
	testenv.Run(t, "sqlite3", dir+"/app.db", "pragma journal_mode=wal; create table t(x)")
	const now = "(julianday('now') * 86400)"
	sql := "pragma synchronous=full; insert into t values(0); create temp table began as select " + now + " as at;" +
		strings.Repeat("insert into t values(1);", commits) + fmt.Sprintf("select 'rate', %d / max(%s - at, 0.001) from began", commits, now)
	got := runDrill(t, dir, `sqlite3 $1/app.db "`+sql+`" && echo x | dd of=$1/other conv=fsync status=none`,
		"--sweep", "delay=0,30ms,100ms", "--only", "fsync", "--path", "*-wal", "--metric", `rate\|([0-9.]+)`)

	if len(got.Bare) != 1 || got.Bare[0].Metric == nil || len(got.Runs) != 3 {
		t.Fatalf("got %+v", got)
	}
	for i, delay := range []float64{0, 0.03, 0.1} {
		run := got.Runs[i]
		fsync := run.Operations["fsync"]
		if run.ExitCode != 0 || run.Metric == nil {
			t.Fatalf("got %+v", run)
		}
		t.Logf("%s: %.1f commits a second, and the delay alone allows %.1f", run.Fault, *run.Metric, 1/delay)
		// A busy machine can only be slower, and the median fsync not by a whole 100 ms.
		if delay > 0 && (*run.Metric > 1.01/delay || fsync.P50US < 0.98e6*delay || fsync.P50US > 1e6*delay+1e5+got.Runs[0].Operations["fsync"].MaxUS) {
			t.Errorf("%s: %.1f commits a second, with %+v", run.Fault, *run.Metric, fsync)
		}
		// The log is also synced when it is begun and at the last checkpoint. The
		// database, the directory and the other file are synced too, and spared.
		if delay > 0 && (fsync.Affected <= commits || fsync.Affected > commits+4 || fsync.Count < fsync.Affected+2) {
			t.Errorf("%s: the fault applied to %d of %d fsyncs", run.Fault, fsync.Affected, fsync.Count)
		}
		for name, op := range run.Operations {
			if op.Affected > 0 && (name != "fsync" || delay == 0) {
				t.Errorf("%s: the fault applied to %d of %s", run.Fault, op.Affected, name)
			}
		}
	}
	if rows := testenv.Run(t, "sqlite3", dir+"/app.db", "select count(*) from t"); rows != fmt.Sprintln(4*(commits+1)) {
		t.Errorf("the database has %s rows", rows)
	}
}

func TestADrillSweepsOverEveryOperation(t *testing.T) {
	dir := drillDirectory(t)
	fillForOperations(t, dir)
	var names []string
	script := "export LC_ALL=C; echo ops"
	for op, line := range eachOperation {
		names, script = append(names, op), script+fmt.Sprintf("; (%s) 2>&1 | grep -q quota && echo %s failed", line, op)
	}
	reset := `cd ` + dir + ` && rm -rf ./* && mkdir empty && for f in cold file unseen old doomed; do echo text > $f; done`
	got := runDrill(t, dir, script+"; exit 3", "--no-bare", "--uncached", "--errno", "EDQUOT", "--sweep", "only="+strings.Join(names, ","), "--reset", reset)
	for i, run := range got.Runs {
		if op := run.Operations[names[i]]; run.ExitCode != 3 || op.Errors == 0 || op.Errors != op.Affected {
			t.Errorf("%s: exit status %d, %+v\n%s", run.Fault, run.ExitCode, op, run.LastOutput)
		}
	}
}

func TestWhichCallsFeelADrillsFault(t *testing.T) {
	dir := drillDirectory(t)
	const script = `for i in 1 2 3 4 5; do cat $1/data; echo $i >> $1/log; done > /dev/null; cat $1/log; echo x | dd of=$1/synced oflag=dsync status=none`
	if err := os.WriteFile(dir+"/data", []byte("text"), 0o644); err != nil {
		t.Fatal(err)
	}
	type bounds [2]int64
	for flags, want := range map[string]map[string]bounds{
		"":                        {"read": {1, 1}, "write": {1, 1}, "fsync": {1, 1}, "open": {0, 0}, "create": {2, 2}},
		"--only write,open":       {"read": {0, 0}, "write": {6, 6}, "fsync": {0, 0}, "open": {10, 10}},
		"--uncached":              {"read": {6, 12}, "write": {6, 6}, "fsync": {1, 1}, "open": {10, 10}},
		"--uncached --cache 4MiB": {"read": {1, 2}, "write": {6, 6}},
	} {
		testenv.Run(t, "rm", "-f", dir+"/log", dir+"/synced")
		run := runDrill(t, dir, script, append(strings.Fields(flags), "--no-bare", "--delay", "1us")...).Runs[0]
		for op, within := range want {
			if n := run.Operations[op].Affected; n < within[0] || n > within[1] || run.ExitCode != 0 {
				t.Errorf("%q: the fault applied to %d of %s, want %v; exit status %d", flags, n, op, within, run.ExitCode)
			}
		}
	}
}

func TestADrillReportsHangsFailuresAndRepeats(t *testing.T) {
	dir, page := drillDirectory(t), filepath.Join(t.TempDir(), "report.html")
	got := runDrill(t, dir, `echo '<script>'; mkdir $1/made`, "--sweep", "errors=0,100%", "--only", "mkdir",
		"--repeat", "2", "--reset", "rm -rf "+dir+"/made", "--html", page)
	var order []string
	for _, run := range got.Runs {
		order = append(order, fmt.Sprint(run.Fault, " ", run.Repeat, " ", run.ExitCode))
	}
	wantEqual(t, order, nil, []string{"errors=0 1 0", "errors=0 2 0", "errors=100% 1 1", "errors=100% 2 1"})
	wantEqual(t, findingsOf(got, "failure"), nil, []string{"errors=100%"})
	if html := string(testenv.ReadFile(t, page)); !strings.Contains(html, "<svg") || strings.Contains(html, "<script>") || !strings.Contains(html, "&lt;script&gt;") {
		t.Error("the page lacks its charts, or has the command's markup")
	}

	got = runDrill(t, dir, `mkdir $1/held`, "--no-bare", "--stall", "--timeout", "200ms")
	if run := got.Runs[0]; !run.TimedOut || run.ExitCode != 124 || len(findingsOf(got, "hang")) != 1 {
		t.Errorf("got %+v", got)
	}
	got = runDrill(t, dir, `ls $1`, "--no-bare", "--delay", "1ms", "--path", "nowhere", "--metric", "x(y)")
	if len(findingsOf(got, "untouched")) != 1 || len(findingsOf(got, "no_metric")) != 1 || got.Runs[0].Metric != nil {
		t.Errorf("got %+v", got)
	}
}

// The program waits for each phase to show, so a busy machine only makes it longer.
func TestADrillPlaysAScenario(t *testing.T) {
	got := runDrill(t, drillDirectory(t), `while chmod 755 $1; do sleep 0.02; done 2>/dev/null; until chmod 755 $1 2>/dev/null; do sleep 0.02; done`,
		"--no-bare", "--timeout", "1m", "--scenario", scenarioFile(t, `
		fault = [{from = "500ms", until = "2500ms", errno = "EROFS", only = ["setattr"]}]`))
	run := got.Runs[0]
	if run.ExitCode != 0 || len(run.Phases) != 3 || len(run.Samples) < 5 {
		t.Fatalf("got %+v", run)
	}
	if during := run.Phases[1]; during.Description != "errors 100%, errno EROFS, only setattr" || during.Operations["setattr"].Errors == 0 || run.Phases[0].Operations["setattr"].Errors > 0 {
		t.Errorf("got %+v", run.Phases)
	}
}

func TestADrillLeavesNothingHoweverItEnds(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"interrupted": syscall.SIGINT, "hung up": syscall.SIGHUP, "helper killed": 0, "killed": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			dir, notes := drillDirectory(t), t.TempDir()
			p := testenv.Start(t, testenv.Ballast(t), "drill", dir, "--no-bare", "--stall", "--only", "mkdir", "--timeout", "5m", "--", "sh", "-c",
				`setsid sleep 300 & echo $PPID $$ $! > $1/new; mv $1/new $1/pids; mkdir $0/held`, dir, notes)
			var pids []byte
			p.Await("the command to start", func() bool {
				pids, _ = os.ReadFile(notes + "/pids")
				return len(pids) > 0
			})
			if strings.Contains(string(testenv.ReadFile(t, "/proc/self/mountinfo")), dir) || os.Mkdir(dir+"/outside", 0o755) != nil {
				t.Error("the mount shows outside the command")
			}
			if signal == 0 {
				helper, err := strconv.Atoi(strings.Fields(string(pids))[0])
				if err != nil || syscall.Kill(helper, syscall.SIGKILL) != nil {
					t.Fatalf("cannot kill the helper among %q", pids)
				}
			}
			if p.Signal(signal); p.Wait() == nil {
				t.Error("the drill reports success")
			}
			for pid := range strings.FieldsSeq(string(pids)) {
				testenv.Eventually(t, "process "+pid+" to end", func() bool {
					_, err := os.Readlink("/proc/" + pid + "/ns/mnt") // which a zombie lacks too
					return err != nil
				})
			}
		})
	}
}

func TestEveryRunOfADrillGetsTheWholeInput(t *testing.T) {
	cmd := exec.Command(testenv.Ballast(t), "drill", drillDirectory(t), "--json", "--delay", "1ms", "--after", "1h", "--repeat", "2", "--metric", `(\d+)`, "--", "wc", "-c")
	cmd.Stdin = strings.NewReader(strings.Repeat("x", 300_000))
	out, err := cmd.Output()
	var got drill.Report
	if err != nil || json.Unmarshal(out, &got) != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, run := range append(got.Bare, got.Runs...) {
		wantEqual(t, run.Metrics, nil, map[string]float64{"metric": 300_000})
	}
	if len(got.Findings) != 1 || got.Findings[0].Fault != "delay=1ms" || !strings.Contains(got.Findings[0].Text, "ended before the fault began") {
		t.Errorf("got %+v", got.Findings)
	}
}

func TestADrillUnmountsWhatItsCommandLeftOnTopOfIt(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "mkfs.ext4", "debugfs")
	dir := drillDirectory(t)
	testenv.Run(t, "mkfs.ext4", "-q", dir+"/image", "8M")
	got := runDrill(t, dir, `mkdir $1/inner && mount -o loop $1/image $1/inner && echo kept > $1/inner/file`, "--no-bare")
	if text := testenv.Run(t, "debugfs", "-R", "cat file", dir+"/image"); got.Runs[0].ExitCode != 0 || text != "kept\n" {
		t.Errorf("the image holds %q after %+v", text, got.Runs[0])
	}
}

func TestADrillNeedsNoRoot(t *testing.T) {
	dir := drillDirectory(t)
	cmd := testenv.AsNobody(t, nil, "drill", ".", "--json", "--delay", "1us", "--metric", `uid (\d+)`, "--metric", `CapEff:\s*(?P<caps>\d+)`, "--",
		"sh", "-c", `echo uid $(id -u); grep CapEff /proc/self/status; echo more >> file`)
	// The file's group has no ID inside the namespace.
	testenv.Run(t, "sh", "-c", `touch $0/file && chown -R 65534:0 $0`, dir)
	cmd.Dir = dir
	out, err := cmd.Output()
	var got drill.Report
	if err != nil || json.Unmarshal(out, &got) != nil {
		t.Fatalf("%v: %s", err, out)
	}
	wantEqual(t, got.Runs[0].Metrics, nil, map[string]float64{"metric": 65534, "caps": 0})
	if run := got.Runs[0]; run.ExitCode != 0 || run.Operations["write"].Count != 1 || string(testenv.ReadFile(t, dir+"/file")) != "more\nmore\n" {
		t.Errorf("got %+v", run)
	}
}

func TestADrillExplainsMistakes(t *testing.T) {
	dir := t.TempDir()
	for words, flags := range map[string]string{
		"the command after --": dir + " true",
		"is not a directory":   testenv.SparseFile(t, 1) + " -- true",
		"drill itself needs":   "/ -- true",
		"cannot run":           dir + " -- no-such-program-" + strconv.Itoa(os.Getpid()),
		"cannot vary":          dir + " --sweep dealy=1ms -- true",
		"write it like 5ms":    dir + " --sweep delay=0,5 -- true",
		"an empty value":       dir + " --sweep delay=1ms, -- true",
		"also sets":            dir + " --sweep delay=1ms --delay 2ms -- true",
		"has no group":         dir + " --metric tps -- true",
		"would hang the drill": dir + " --stall -- true",
		"--repeat is 0":        dir + " --repeat 0 -- true",
	} {
		wantRefusal(t, 2, words, append([]string{"drill"}, strings.Fields(flags)...)...)
	}
	wantRefusal(t, 1, "the reset command failed", "drill", dir, "--reset", "false", "--", "true")
}
