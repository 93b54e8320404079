package e2e

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/tools/advise"
)

func TestTheAdvisedCommandsRunOnMountedFileSystems(t *testing.T) {
	contest, slow := newContest(t)
	ballast, dir := testenv.Ballast(t), t.TempDir()
	recorders := map[string]*testenv.Process{}
	for layer, flags := range map[string][]string{"cache": {"--page-cache", "--buffer=1MiB"}, "disks": nil} {
		args := append([]string{"record", "--out", filepath.Join(dir, layer), slow.Dir, contest.Fast.Dir}, flags...)
		recorder := testenv.StartCommand(t, contest.Group.Command(ballast, args...))
		recorder.Await("the recording to start", func() bool { return strings.Contains(recorder.Output(), "recording") })
		recorders[layer] = recorder
	}
	for range 3 {
		contest.Round()
	}
	contest.Busy.Close()
	contest.Hot["file"].Close()

	for layer, recorder := range recorders {
		if err := recorder.Stop(); err != nil {
			t.Fatal(err)
		}
		var advice advise.Advice
		if err := json.Unmarshal([]byte(testenv.Run(t, ballast, "advise", "--json", filepath.Join(dir, layer))), &advice); err != nil {
			t.Fatal(err)
		}
		if len(advice.Choices) < 4 || layer == "disks" && !strings.Contains(advice.Doubt, "--page-cache") {
			t.Fatalf("from the %s: %s\n%+v", layer, advice.Verdict, advice.Choices)
		}
		if notes := strings.Join(advice.Notes, " "); strings.Contains(notes, "did not measure") {
			t.Errorf("%s\n%s", notes, recorder.Output())
		}
		for _, choice := range advice.Choices {
			if choice.Command == "" {
				continue
			}
			admin := "unix:" + testenv.SocketPath(t)
			line := strings.NewReplacer("sudo ballast", "exec "+ballast, "/var/cache/ballast", t.TempDir()+"/tier").Replace(choice.Command)
			daemon := testenv.Start(t, "sh", "-c", line+" --admin "+admin)
			daemon.Await(choice.Command, func() bool { return exec.Command(ballast, "status", "--admin", admin).Run() == nil })
			if err := daemon.Stop(); err != nil {
				t.Errorf("%s: %v", choice.Command, err)
			}
		}
	}
}
