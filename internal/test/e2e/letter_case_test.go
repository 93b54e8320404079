package e2e

import (
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestAPolicyIsNamedInAnyLetterCase(t *testing.T) {
	for _, args := range [][]string{
		{"--policy", "Lazy-Clock", "--latency", "SELF"},
		{"--config", scenarioFile(t, "version = 1\npolicy = 'LAZY-CLOCK'\ncoop = 'Hash'")},
	} {
		wantEqual(t, testenv.Serve(t, append(args, "--cache", "1MiB", "disk="+testenv.SparseFile(t, size.MiB))...).Status().Policy, nil, "lazy-clock")
	}
	file := scenarioFile(t, "duration = '1s'\npolicy = 'AUTO'\ndevice = [{name = 'd', model = 'hdd'}]\nload = [{size = '1MiB'}]")
	if got := testenv.Run(t, testenv.Ballast(t), "scenario", file, "--policy", "LRU"); !strings.Contains(got, "lru, simulated") {
		t.Errorf("the scenario prints %q", got)
	}
}
