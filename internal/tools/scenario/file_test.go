package scenario

import (
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/tomlfile"
)

const (
	exampleFile = "../../../examples/slow-disk.toml"
	// twoDisks takes six lines.
	twoDisks = "duration = '10s'\ncache = '1MiB'\n[[device]]\nname = 'd'\ncount = 2\nmodel = '1ms'\n"
)

func mustParse(t *testing.T, text string) *Scenario {
	t.Helper()
	s, err := (builder{text: []byte(text), dir: "/", loadModel: model.Parse}).parse()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestMistakesNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"":                                 "a scenario lasts from 1s to 24h",
		"version = 2\nnew = 1":             "format version 2",
		"duration = 60":                    `1: "60" is not a time`,
		"duration = '1m'":                  "there is no device",
		"sample = '3s'\n" + twoDisks:       "1: a sample of 3s",
		"clients = 0\n" + twoDisks:         "1: there must be from 1",
		"policy = 'best'\n" + twoDisks:     `1: unknown policy "best"`,
		"threshold = 5\n" + twoDisks:       "1: threshold 5 can never be passed",
		"page = 1000\n" + twoDisks:         "1: a page cannot be",
		twoDisks + "min = '1MiB'":          "2: the devices' mins add up",
		twoDisks + "[[device]]\nname='d1'": `8: two devices are named "d1"`,
		twoDisks + "[[device]]\nname='e'\nmodel='floppy'":                 `9: "floppy" is no device model`,
		twoDisks + "[[load]]\n":                                           "7: a load needs the size",
		twoDisks + "[[load]]\nsize='1M'\npatern='zipf'":                   `9: unknown key "patern": did you mean "pattern"?`,
		twoDisks + "[[load]]\nsize='1M'\nskew=1":                          "9: skew belongs to",
		twoDisks + "[[load]]\nsize='1M'\nshare='1'":                       "9: share cannot be a TOML string: write a number",
		twoDisks + "[[load]]\nsize='1M'\nshare=nan":                       "9: a share is a number",
		twoDisks + "[[load]]\nsize='1M'\nwrites=20":                       `9: "20" is not a share`,
		twoDisks + "[[load]]\nsize='1M'\n[[load]]\nsize='1M'\nfrom='10s'": "11: from is 10s, but the scenario ends",
		twoDisks + "[[fault]]\nslow=2":                                    "7: name the devices",
		twoDisks + "[[fault]]\ndevices=['d0']":                            "7: the fault does nothing",
		twoDisks + "[[fault]]\ndevices=['d11']\nslow=2":                   `8: no device is named "d11": did you mean "d1"?`,
		twoDisks + "[[fault]]\ndevices=['d0']\ndelay=5":                   `9: delay is "5": write it like 5ms`,
		twoDisks + "[[fault]]\ndevices=['d0']\nuntil='11s'":               "9: until is 11s",
		twoDisks + "[[fault]]\ndevices=['d0']\nslow=2\nonly=['sink']":     "is no operation",
		twoDisks + "[[fault]]\nat = '1s'":                                 `unknown key "at": use one of devices, from, until`,
	} {
		if _, err := (builder{text: []byte(text), dir: "/", loadModel: model.Parse}).parse(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %s", text, err, want)
		}
	}
}

func TestValuesMayBeSpelledInSeveralWays(t *testing.T) {
	want := []Fault{{Span{0, 2 * time.Second}, 1, model.Rule{Fault: model.Fault{Slow: 2.5, Errors: 0.01, Bandwidth: 1 << 20}}}}
	for _, keys := range []string{
		"slow = '2.5x'\nerrors = '1%'\nbandwidth = '1MiB/s'\nuntil = '2s'",
		"slow = 2.5\nerrors = 0.01\nbandwidth = 1048576\nfrom = 0\nuntil = '2000ms'",
		"Slow = '2.5 X'\nerrors = '1 %'\nbandwidth = '1 m'\nuntil = '2 S'",
	} {
		if got := mustParse(t, twoDisks+"[[fault]]\ndevices = ['d1']\n"+keys).Faults; !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v", keys, got)
		}
	}
}

// FuzzParse holds that a file is either explained, or can be played.
func FuzzParse(f *testing.F) {
	example, err := os.ReadFile(exampleFile)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(example)
	f.Add([]byte(twoDisks + "[[load]]\nsize='1M'\npattern='hotcold'\nhot='1%'\nwrites=0.5\nfrom='1s'\n[[fault]]\ndevices=['d0']\nstall=true\njitter='1ms'"))
	f.Add([]byte("duration='1s'\ndevice=[{name='a'}]\nload=[{size=4096,pattern='zipf',skew=1.5,start='1T'}]"))
	f.Fuzz(func(t *testing.T, text []byte) {
		opensNoFile := func(string) (model.Model, error) { return model.HDD(), nil }
		s, err := builder{text: text, dir: "/", loadModel: opensNoFile}.parse()
		if err != nil {
			if mistake := new(tomlfile.Error); !errors.As(err, &mistake) || mistake.Line > strings.Count(string(text), "\n")+1 {
				t.Fatalf("a mistake with no place: %v", err)
			}
			return
		}
		mix, err := newMixer(s)
		if err != nil {
			t.Fatal(err)
		}
		for _, phase := range s.phases() {
			r, idleUntil, err := mix.next(phase.From)
			if err != nil || idleUntil == 0 && (r.Length < 1 || r.Offset < 0 || r.Offset+r.Length > s.extent(int(r.Device))) {
				t.Fatalf("at %v the request is %+v (%v)", phase.From, r, err)
			}
		}
	})
}
