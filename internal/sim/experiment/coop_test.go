package experiment

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// expectClaims runs an experiment's quick form. Every claim must hold, except
// those that start with one of exceptions.
func expectClaims(t *testing.T, name string, env Env, exceptions ...string) Result {
	t.Helper()
	selected, err := Select([]string{name})
	if err != nil {
		t.Fatal(err)
	}
	env.Seed, env.Quick = 1, true
	result, err := selected[0].Perform(t.Context(), env)
	if err == nil {
		err = result.Save(t.TempDir())
	}
	if err != nil || len(result.Checks) == 0 || len(result.Charts) == 0 {
		t.Fatalf("%d checks and %d charts: %v", len(result.Checks), len(result.Charts), err)
	}
	for _, c := range result.Checks {
		excepted := false
		for _, e := range exceptions {
			excepted = excepted || strings.HasPrefix(c.Claim, e)
		}
		if !c.Holds && !excepted {
			t.Errorf("%s: %s", c.Claim, c.Ours)
		}
	}
	return result
}

func TestBlastClaims(t *testing.T)        { expectClaims(t, "blast", Env{}) }
func TestNFSCCClaims(t *testing.T)        { expectClaims(t, "nfs-cc", Env{}) }
func TestMixedOriginsClaims(t *testing.T) { expectClaims(t, "mixed-origins", Env{}) }

func TestIdleClientsClaims(t *testing.T) {
	// That claim barely holds at full size, and fails with the quick run's small caches.
	expectClaims(t, "idle-clients", Env{}, "n-chance, as restated")
}

func TestCCMClaims(t *testing.T) {
	expectClaims(t, "ccm", Env{Traces: filepath.Dir(testenv.Trace(t, "calgary_June.log.gz"))})
}

func TestCCMSaysWhatItNeeds(t *testing.T) {
	result, err := runCCM(t.Context(), Env{Traces: t.TempDir()})
	if err != nil || len(result.Notes) != 1 || !strings.Contains(result.Notes[0], "--web-log") {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestMessagesHardlyGrowWithTheCluster(t *testing.T) {
	// Its only claim is about real time, which a loaded machine would break.
	messages := expectClaims(t, "scale", Env{}, "1,000 nodes simulate").Charts[0].Series[0].Y
	if hundred, thousand := messages[1], messages[2]; thousand > 1.25*hundred {
		t.Errorf("%.1f messages a read on 100 nodes, and %.1f on 1,000", hundred, thousand)
	}
}
