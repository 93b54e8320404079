package config

import (
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/text/size"
)

func TestParseDevice(t *testing.T) {
	for text, want := range map[string]Device{
		"a=/dev/sdb":                     {Name: "a", Source: "/dev/sdb"},
		"my disk=/x=y,RO, shared":        {Name: "my disk", Source: "/x=y", ReadOnly: true, Shared: true},
		"a=/x,,y,min=1k,max=1.5M":        {Name: "a", Source: "/x,y", Min: size.KiB, Max: 1536 * size.KiB},
		"a=/x,,,writeback,noreadahead":   {Name: "a", Source: "/x,", WriteBack: true, NoReadAhead: true},
		"é=x,model=ibm9lzx@2,weight=2.5": {Name: "é", Source: "x", Model: "ibm9lzx@2", Weight: 2.5},
		"a=nbd+unix:///e?socket=/s":      {Name: "a", Source: "nbd+unix:///e?socket=/s"},
	} {
		if got, err := ParseDevice(text); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
}

func TestParseDeviceNamesTheMistake(t *testing.T) {
	for text, want := range map[string]string{
		"/dev/sdb":                       "NAME=SOURCE",
		"/dev/sdb,min=1G":                "NAME=SOURCE",
		"=/dev/sdb":                      "no name",
		"a=":                             "no source",
		"..=/x":                          "cannot name",
		"a\x1b[2J=/x":                    "cannot name",
		"a\xff=/x":                       "cannot name",
		"a=/x,writebak":                  "did you mean writeback",
		"a=/x,":                          "stray comma",
		"a=/x,ro=false":                  "takes no value",
		"a=/x,ro,writeback":              "both ro and writeback",
		"a=/x,min=2G,max=1G":             "above max",
		"a=/x,min=1G,min=2G":             "twice",
		"a=/x,max=lots":                  "not a size",
		"a=/x,weight=0":                  "above 0",
		"a=/x,weight=NaN":                "above 0",
		"a=/x,model=":                    "model=hdd",
		strings.Repeat("n", 256) + "=/x": "255 bytes",
	} {
		if _, err := ParseDevice(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParseDevice(f *testing.F) {
	f.Add("a=/x,,y,ro,min=1k,max=2M,weight=3,model=hdd")
	f.Add("b=nbd://host/e,writeback,shared,noreadahead")
	f.Fuzz(func(t *testing.T, text string) {
		d, err := ParseDevice(text)
		if err != nil {
			return
		}
		// Whatever was accepted, its name and source can be written out and read back.
		again, err := ParseDevice(d.Name + "=" + strings.ReplaceAll(d.Source, ",", ",,"))
		if err != nil || again.Name != d.Name || again.Source != d.Source {
			t.Errorf("%q gave %+v, and then %+v, %v", text, d, again, err)
		}
	})
}
