package steer

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

type stateLine struct {
	file   string
	ranges []byteRange
}

var fixtureState = []stateLine{
	{"/srv/db/table", []byteRange{{0, 65536}, {262144, 1048576}}},
	{"/srv/db/table", []byteRange{{1 << 33, 1<<33 + 4096}}},
	{"/srv/odd \"name\"\n\xff é", []byteRange{{4096, 8192}}},
}

const fixtureCost = 8 * time.Millisecond

// stateFixture finds the file by its mount point, since the name is part of the format.
func stateFixture(t *testing.T) []byte {
	return testenv.ReadFile(t, testenv.Fixture(t, stateFileOf("v1", "/srv")))
}

func parseState(t *testing.T, text string) (cost time.Duration, lines []stateLine, err error) {
	path := filepath.Join(t.TempDir(), "state")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	cost, err = readState(path, func(file string, ranges []byteRange) bool {
		lines = append(lines, stateLine{file, ranges})
		return true
	})
	return cost, lines, err
}

func TestAStateOfVersion1IsRead(t *testing.T) {
	saved := string(stateFixture(t))
	edited := "\ufeff" + strings.ReplaceAll(saved, "\n", " \r\n") + "\r\n"
	for _, text := range []string{saved, edited} {
		if cost, lines, err := parseState(t, text); err != nil || cost != fixtureCost || !reflect.DeepEqual(lines, fixtureState) {
			t.Errorf("%q gave %v, %v, %v", text, cost, lines, err)
		}
	}
}

func TestAStateIsWrittenAsVersion1(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	err := writeState(path, fixtureCost, func(add func(string, []byteRange)) {
		for _, line := range fixtureState {
			add(line.file, line.ranges)
		}
	})
	if got := testenv.ReadFile(t, path); err != nil || !bytes.Equal(got, stateFixture(t)) {
		t.Errorf("it wrote %q (%v)", got, err)
	}
}

func TestAnUnusableStateSaysWhy(t *testing.T) {
	const header = "ballast-steer-state 1\nmiss-ns 5\n"
	for text, want := range map[string]string{
		"ballast-steer-state 2 anything\n": "it has version 2, and this release reads version 1",
		"":                                 "line 1",
		"ballast-steer-state 1\n":          "line 2",
		header + "/x 0-1":                  "line 3",
		header + `"/x" 0-65,536`:           "line 3",
		header + "\n" + `"/x" 9-1`:         "line 4",
	} {
		if _, lines, err := parseState(t, text); err == nil || !strings.Contains(err.Error(), want) || len(lines) > 0 {
			t.Errorf("%q gave %v and %v, not %q", text, lines, err, want)
		}
	}
}
