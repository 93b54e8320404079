package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/advise"
)

func TestAdviceFromARunningDaemon(t *testing.T) {
	d := testenv.Serve(t, "--cache", "256KiB", "--policy", "lru", "--latency", "self",
		"fast="+testenv.SparseFile(t, size.MiB), "slow="+testenv.SparseFile(t, size.MiB)+",model=20ms:16,noreadahead")
	wantRefusal(t, 1, "the daemon had no requests", "advise", "--admin", d.Admin, "--for", "10ms")

	load := testenv.Start(t, testenv.Ballast(t), "scenario", "--admin", d.Admin, scenarioFile(t, `
		duration = "5m"
		clients = 8
		device = [{name = "fast"}, {name = "slow"}]
		load = [{size = "256KiB"}]`))
	load.Await("the load", func() bool { return d.Device("slow").Hits > 0 })
	var advice advise.Advice
	if err := json.Unmarshal([]byte(d.Run("advise", "--for", "1500ms", "--json")), &advice); err != nil {
		t.Fatal(err)
	}
	fast, slow := advice.Devices[0], advice.Devices[1]
	if !advice.Helps || slow.LatencySource != "daemon" || slow.ReadLatencyUS < 20000 || slow.BestBytes <= fast.BestBytes {
		t.Errorf("%s\n%+v", advice.Verdict, advice.Devices)
	}

	path := filepath.Join(t.TempDir(), "ballast.toml")
	if err := os.WriteFile(path, []byte(advice.Config), 0o600); err != nil {
		t.Fatal(err)
	}
	load.Kill()
	if err := d.Stop(); err != nil {
		t.Fatal(err)
	}
	status := testenv.Serve(t, "--config", path).Status()
	if got := fmt.Sprint(status.Policy, " ", status.CacheBytes, len(status.Devices)); got != "auto 262144 2" {
		t.Errorf("the advised config serves %s", got)
	}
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
