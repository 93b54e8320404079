package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func scenarioFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "scenario.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// The paper's Figure 8, as examples/slow-disk.toml has it but smaller. Each step
// waits for the last, so a busy machine only makes it longer.
func TestASlowedDiskWarmsGrowsCoolsAndGivesBack(t *testing.T) {
	const cacheBytes = 2 * size.MiB
	args := []string{"--cache", fmt.Sprint(cacheBytes), "--latency", "self"}
	for i := range 4 {
		args = append(args, fmt.Sprintf("disk%d=%s,model=2ms", i, testenv.SparseFile(t, cacheBytes)))
	}
	d := testenv.Serve(t, args...)
	load := testenv.Start(t, testenv.Ballast(t), "scenario", "--admin", d.Admin, scenarioFile(t, `
		duration = "5m"
		sample = "100ms"
		clients = 8
		device = [{name = "disk", count = 4}]
		load = [{size = "2MiB"}]`))
	client := admin.NewClient(listen.Address(d.Admin), nil)
	await := func(what string, holds func(state string, share float64) bool) {
		t.Helper()
		load.Await("disk1 to "+what, func() bool {
			status, err := client.Status(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			return holds(status.Devices[1].State, float64(status.Devices[1].ResidentBytes)/cacheBytes)
		})
	}
	hasItsQuarter := func(state string, share float64) bool { return state == "cool" && share > 0.2 && share < 0.3 }

	await("take its quarter", hasItsQuarter)
	d.Run("fault", "disk1", "--slow", "8x")
	await("warm", func(state string, _ float64) bool { return state == "warming" })
	await("grow", func(_ string, share float64) bool { return share > 0.7 })
	await("cool", func(state string, share float64) bool { return strings.HasPrefix(state, "cool") && share > 0.7 })
	d.Run("fault", "--clear")
	await("give the pages back", hasItsQuarter)

	load.Signal(syscall.SIGINT)
	if err := load.Wait(); err == nil || !strings.Contains(load.Output(), "live: 2MiB of cache, 4 devices, 8 clients; interrupted") {
		t.Errorf("the interrupted scenario ends with %v:\n%s", err, load.Output())
	}
}

func TestAScenarioLeavesTheUsersDaemonAsItWas(t *testing.T) {
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+testenv.SparseFile(t, size.MiB))
	const start = "duration = '10m'\ndevice = [{name = 'disk'}]\n"
	for words, text := range map[string]string{
		"would destroy the daemon's data": start + "load = [{size = '1MiB', writes = 0.1}]",
		"disk holds 1MiB":                 start + "load = [{size = '2MiB'}]",
		`no device named "other"`:         "duration = '10m'\ndevice = [{name = 'other'}]",
	} {
		wantRefusal(t, 1, words, "scenario", scenarioFile(t, text), "--admin", d.Admin)
	}
	drill := scenarioFile(t, start+"load = [{size = '1MiB'}]\nfault = [{devices = ['disk'], stall = true}]")
	wantRefusal(t, 1, "disk has no model", "scenario", drill)

	player := testenv.Start(t, testenv.Ballast(t), "scenario", drill, "--admin", d.Admin)
	player.Await("the stall", func() bool { return faultOf(t, d) != nil })
	if fault := faultOf(t, d); fault.RemainingSeconds == 0 {
		t.Error("the fault would outlast a player that is killed")
	}
	player.Signal(syscall.SIGINT)
	if err := player.Wait(); err == nil || faultOf(t, d) != nil {
		t.Errorf("the player ends with %v and leaves %+v", err, faultOf(t, d))
	}
}
