package config

import (
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func loadText(t *testing.T, dir, text string) (Config, error) {
	t.Helper()
	path := filepath.Join(dir, "b.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(path)
	if err == nil {
		err = c.Check()
	}
	return c, err
}

func TestFormat1HoweverItIsSaved(t *testing.T) {
	dir, clean := t.TempDir(), string(testenv.ReadFile(t, testenv.Fixture(t, "v1/every-key.toml")))
	want := Config{
		Version: 1, Cache: 2 * size.GiB, Page: 8192, Policy: "lazy-clock", Window: 500, Threshold: 1.5, Increment: 64, Latency: "self",
		NBD: listen.Unix(dir + "/run/nbd.sock"), Mount: "/mnt/fast", AllowOther: true, Admin: "127.0.0.1:7400", Metrics: "0.0.0.0:9741",
		SocketMode: Mode{0o660}, TLSCertificates: dir + "/pki", Insecure: true,
		PeerListen: "127.0.0.1:7401", Join: []string{"127.0.0.1:7402", "127.0.0.1:7403"}, Key: dir + "/cluster.key", Coop: "hash",
		LogFormat: "json", LogLevel: slog.LevelWarn,
		Devices: []Device{
			{
				Name: "données", Source: dir + "/images/a.img", ReadOnly: true, Shared: true, NoReadAhead: true,
				Min: 64 * size.MiB, Max: size.GiB, Weight: 2, Model: dir + "/profiles/a.json",
			},
			{Name: "nas", Source: "nbd://127.0.0.1/disk", WriteBack: true, Model: "ibm9lzx@2.5"},
		},
	}
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16 := func(order unicode.Endianness) string {
		text, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(crlf)
		return text
	}
	for name, text := range map[string]string{
		"clean": clean, "BOM": "\ufeff" + clean, "CRLF": crlf, "no last newline": strings.TrimSpace(clean),
		"UTF-16LE": utf16(unicode.LittleEndian), "UTF-16BE": utf16(unicode.BigEndian),
	} {
		if got, err := loadText(t, dir, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v\n got %+v\nwant %+v", name, err, got, want)
		}
	}
}

func TestLoadNamesTheMistake(t *testing.T) {
	const device = "[[device]]\nname = 'a'\nsource = '/a'\n"
	for text, want := range map[string]string{
		"\n\ncahce = '1G'":                 `b.toml:3: unknown key "cahce": did you mean "cache"?`,
		"cache_size = '1G'":                `did you mean "cache"?`,
		"allow_other = true":               `did you mean "allow-other"?`,
		"[[devices]]\nname = 'a'":          `b.toml:1: unknown key "devices": did you mean "device"?`,
		device + "write-back = true":       `b.toml:4: unknown key "write-back": did you mean "writeback"?`,
		device + "cache = '1G'":            "move it above the first [[device]]",
		"min = '1G'":                       "put it under a line [[device]]",
		"cache = 4GiB":                     "b.toml:1: ",
		"\ncache = 'lots'":                 `b.toml:2: "lots" is not a size`,
		" \n":                              "is empty",
		"cache =\u00a0'1G'":                "b.toml:1: U+00A0",
		"cache = “1G”":                     "straight quotes",
		"cache = -5":                       "-5",
		"window = '5'":                     "b.toml:1: window cannot be a TOML string: write a whole number",
		"join = 'a:1'":                     "write a list",
		device + "ro = 'yes'":              "write true or false",
		"policy = 'lru'\npolicy = 'none'":  "b.toml:2: ",
		"version = 2\nnew = 1":             "upgrade Ballast",
		"nbd = '/run/b.sock'":              "unix:PATH or HOST:PORT",
		"nbd = ':10809'":                   "--insecure",
		"nbd = 'unix:/a'\nadmin='unix:/a'": "its own address",
		"socket-mode = 999":                "octal",
		"log-level = 'loud'":               "loud",
		"page = 5000":                      "power of two",
		"cache = 96":                       "with its unit",
		"policy = 'belady'":                "choose one of",
		device + device:                    "two devices are named",
		"threshold = 5\n" + device:         "can never be passed",
		device + "min = '2G'":              "add up to more",
		device + "max = 100":               "holds no page",
		"[[device]]\nname = 'a'":           "no source",
	} {
		if _, err := loadText(t, t.TempDir(), text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		} else {
			t.Log(err)
		}
	}
}

func TestCheckChange(t *testing.T) {
	running := Default()
	running.Devices = []Device{{Name: "a", Source: "/a"}}
	for want, edit := range map[string]func(*Config){
		"page cannot":      func(c *Config) { c.Page *= 2 },
		"join cannot":      func(c *Config) { c.Join = []string{"b:1"} },
		"a: source cannot": func(c *Config) { c.Devices[0].Source = "/b" },
		"a: ro cannot":     func(c *Config) { c.Devices[0].ReadOnly = true },
		"": func(c *Config) {
			c.Cache, c.Window, c.Join, c.LogLevel = size.MiB, 9, []string{}, slog.LevelDebug
			c.Devices = []Device{{Name: "b", Source: "/b"}, {Name: "a", Source: "/a", Max: size.MiB, WriteBack: true}}
		},
	} {
		next := running.Clone()
		edit(&next)
		if err := running.CheckChange(next); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestFormat1HasATierAndPins(t *testing.T) {
	got, err := Load(testenv.Fixture(t, "v1/tier-and-pins.toml"))
	want := Default()
	want.Version, want.Tier, want.TierSize, want.TierWrites = 1, "/var/cache/ballast", 200*size.GiB, 300*size.GiB
	want.Pins, want.Devices = []string{"/srv/index", "/srv/hot files"}, []Device{{Name: "archive", Source: "/dev/sdb", Exclusive: true}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(testenv.ReadFile(f, testenv.Fixture(f, "v1/every-key.toml")))
	f.Add([]byte("device = [{name='a', x.y=1}]\n[cache.z]"))
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := Parse(text)
		if err == nil && c.Check() == nil && (c.Cache < c.Page || c.CheckChange(c.Clone()) != nil) {
			t.Errorf("%q passed as %+v", text, c)
		}
	})
}
