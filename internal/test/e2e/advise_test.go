package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/advise"
)

// advisedDaemon serves a fast and a slow disk under load, and returns the advice for it.
func advisedDaemon(t *testing.T, policy string, flags ...string) (d *testenv.Daemon, advice advise.Advice) {
	d = testenv.Serve(t, "--cache", "256KiB", "--policy", policy, "--latency", "self",
		"fast="+testenv.SparseFile(t, size.MiB), "slow="+testenv.SparseFile(t, size.MiB)+",model=20ms:16,noreadahead")
	wantRefusal(t, 1, "the daemon had no requests", "advise", "--admin", d.Admin, "--for", "10ms")

	load := testenv.Start(t, testenv.Ballast(t), "scenario", "--admin", d.Admin, scenarioFile(t, `
		duration = "5m"
		clients = 8
		device = [{name = "fast"}, {name = "slow"}]
		load = [{size = "256KiB"}]`))
	defer load.Kill()
	load.Await("the load", func() bool { return d.Device("slow").Hits > 0 })
	output := d.Run(append([]string{"advise", "--for", "1500ms", "--json"}, flags...)...)
	if err := json.Unmarshal([]byte(output), &advice); err != nil {
		t.Fatal(err)
	}
	fast, slow := advice.Devices[0], advice.Devices[1]
	if !advice.Helps || slow.LatencySource != "daemon" || slow.ReadLatencyUS < 20000 || slow.BestBytes <= fast.BestBytes {
		t.Errorf("%s\n%+v", advice.Verdict, advice.Devices)
	}
	return d, advice
}

// adviceLine makes an advised command run the program under test.
func adviceLine(t *testing.T, command string) string {
	return fmt.Sprintf(`ballast() { %s "$@"; }; %s`, testenv.Ballast(t), command)
}

func TestAdviceChangesARunningDaemon(t *testing.T) {
	d, advice := advisedDaemon(t, "auto", "--cache", "288KiB")
	if testenv.Run(t, "sh", "-c", adviceLine(t, advice.Command)); d.Status().CacheBytes != 288*size.KiB {
		t.Errorf("after %s: %s", advice.Command, d.Run("status"))
	}
}

func TestAdviceReplacesADaemonWithAnotherPolicy(t *testing.T) {
	d, advice := advisedDaemon(t, "lru")
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "ballast.toml"), []byte(advice.Config), 0o600); err != nil {
		t.Fatal(err)
	}
	line := strings.Replace(advice.Command, "ballast serve", "exec "+testenv.Ballast(t)+" serve", 1)
	replacement := testenv.Start(t, "sh", "-c", adviceLine(t, "cd "+dir+"; "+line))
	replacement.Await(advice.Command, func() bool {
		status, _ := exec.Command(testenv.Ballast(t), "status", "--admin", d.Admin).Output() // For a moment there is no daemon.
		return strings.Contains(string(status), "of 256KiB in use, policy auto") && strings.Contains(string(status), "slow")
	})
}

func TestAdviseExplainsMistakes(t *testing.T) {
	wantRefusal(t, 1, "with no trace, advise asks a daemon", "advise", "--admin", "unix:"+testenv.SocketPath(t))
	for words, flags := range map[string][]string{
		"give them or a trace": {"--for", "1s"},
		"holds no page":        {"--cache", "96"},
		"a page cannot be":     {"--page", "1000"},
		"clients":              {"--clients", "-1"},
		"overhead must be":     {"--overhead", "-1s"},
		"is no device model":   {"--devices", "floppy"},
	} {
		wantRefusal(t, 2, words, append([]string{"advise", "gen:zipf"}, flags...)...)
	}
}
