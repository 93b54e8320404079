package experiment

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/trace"
)

func syntheticWebLog(t *testing.T) string {
	var log strings.Builder
	pages := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.1, 50, 3000)
	for range 20_000 {
		page := pages.Uint64()
		fmt.Fprintf(&log, "host - - [24/Oct/1994:13:41:41 -0600] \"GET /%d HTTP/1.0\" 200 %d\n", page, 1000+page%7*9000)
	}
	path := filepath.Join(t.TempDir(), "access.log")
	if err := os.WriteFile(path, []byte(log.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPaperFigures(t *testing.T) {
	env := Env{Seed: 1, Quick: true, WebLog: []string{syntheticWebLog(t)}}
	for name, claims := range map[string][]string{
		"fig2": {"lru, trace1, age 0", "lru, trace1, age 10", "lru with one old disk is as slow as with 16"},
		"fig3": {"static, trace1, age 2", "static beats lru at age 10"},
		"fig4": {"the best ratio for 256 KB", "the best ratio for 8 KB, 10:1"},
		"fig5": {"lru, trace2, age 0", "eager-lru, trace2, age 10", "lazy-lru, trace2, age 10"},
		"fig6": {"lazy-clock masks a 10-year-old disk, trace2", "lazy-clock, trace3, age 0"},
		"fig7": {"lazy-clock over clock, 1 of 16 disks old", "lazy-clock over clock, 16 of 16 disks old"},
		"fig8": {"the faulty disk's partition grows", "clock is slowest, one fault"},
		"fig9": {"lru's loss from age 0 to 4"},
	} {
		t.Run(name, func(t *testing.T) {
			selected, err := Select([]string{name})
			if err != nil {
				t.Fatal(err)
			}
			result, err := selected[0].Perform(t.Context(), env)
			if err != nil {
				t.Fatal(err)
			}
			for _, claim := range claims {
				if !slices.ContainsFunc(result.Checks, func(c Check) bool { return c.Claim == claim && c.Holds }) {
					t.Errorf("%q does not hold in %+v", claim, result.Checks)
				}
			}
			dir := t.TempDir()
			err = result.Save(dir)
			if files, _ := os.ReadDir(dir); err != nil || len(result.Charts) == 0 || len(files) != len(result.Charts)+len(result.Tables)+1 {
				t.Errorf("saved %v: %v", files, err)
			}
		})
	}
}

func TestObjectsLieInOrderOfFirstAccess(t *testing.T) {
	log := trace.List{{Object: 9, Length: 100}, {Object: 4, Length: 100}, {Object: 9, Length: arrayBlock + 1}}
	volume := layOut(log)
	if want := (trace.List{{Length: 100}, {Offset: 2 * arrayBlock, Length: 100}, {Length: arrayBlock + 1}}); volume != 3*arrayBlock || !slices.Equal(log, want) {
		t.Errorf("got %+v in %d bytes", log, volume)
	}
}

func TestFigure9SaysThatItNeedsALog(t *testing.T) {
	if result, err := figure9(t.Context(), Env{}); err != nil || !strings.Contains(strings.Join(result.Notes, ""), "--web-log") {
		t.Errorf("got %+v and %v", result, err)
	}
}
