package model

import (
	"errors"
	"strings"
	"testing"
	"time"
)

func settingsOf(text string) (settings []Setting) {
	for word := range strings.FieldsSeq(text) {
		key, value, _ := strings.Cut(word, "=")
		settings = append(settings, Setting{key, value})
	}
	return settings
}

func mustRule(t *testing.T, text string) Rule {
	t.Helper()
	rule, err := ParseRule(settingsOf(text))
	if err != nil {
		t.Fatal(err)
	}
	return rule
}

func TestRulesReadAsTheyWereWritten(t *testing.T) {
	for text, want := range map[string]string{
		"errno=enospc only=Write,flush":            "errors 100%, errno ENOSPC, only write+fsync",
		"errno=30 errors=0":                        "none, errno EROFS",
		"stall only=metadata only=read flap=10s":   "stall, only read+metadata, flap 5s/10s",
		"delay=1s share=1% ramp=1m path=a path=b/": "delay 1s, path a or b/, share 1%, ramp 1m0s",
		"slow=2 range=1MiB-1GiB flap=1s/1m":        "slow 2x, range 1MiB-1GiB, flap 1s/1m0s",
		"slow=2 range=4KiB-":                       "slow 2x, range 4KiB-",
	} {
		if got := mustRule(t, text).String(); got != want {
			t.Errorf("%q is %q, want %q", text, got, want)
		}
	}
}

func TestBadSettingsAreRefusedByName(t *testing.T) {
	for _, text := range []string{
		"only=", "only=fsnyc", "path=", "path=[a", "path=../x", "path=/", "range=5", "range=2-1", "range=0-0", "range=-5", "only=fsync range=0-1",
		"errno=0", "errno=EWHAT", "errno=ENOSYS", "share=2", "share=nan", "flap=2s/1s", "flap=1s/0", "flap=-1s", "flap=1us", "ramp=-1s", "stall ramp=1s",
	} {
		settings := settingsOf(text)
		_, err := ParseRule(settings)
		if wrong, ok := errors.AsType[SettingError](err); !ok || wrong.Key != settings[len(settings)-1].Key {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestWhatAScopeCovers(t *testing.T) {
	for _, c := range []struct {
		scope   string
		request Request
		want    bool
	}{
		{"", Request{Op: Mkdir}, true},
		{"", Request{Op: Open, Cached: true}, false},
		{"only=open", Request{Op: Open, Cached: true}, true},
		{"only=fsync", Request{Op: Write}, false},
		{"path=wal/*", Request{Path: "wal/1"}, true},
		{"path=wal/*", Request{Path: "wal/old/1"}, true},
		{"path=wal/*", Request{Path: "wal"}, false},
		{"path=wal/*", Request{Path: "x/wal/1"}, false},
		{"path=**/wal/*", Request{Path: "x/wal/1"}, true},
		{"path=wal/", Request{Path: "x/wal/1"}, true},
		{"path=/wal", Request{Path: "x/wal/1"}, false},
		{"path=./wal", Request{Path: "wal/1"}, true},
		{"path=*.db", Request{Path: "a/b.db"}, true},
		{"path=*.db", Request{Path: "a/b.db-wal"}, false},
		{"path=*.db", Request{Op: Rename, Path: "new", NewPath: "b.db"}, true},
		{"path=*", Request{}, false},
		{"range=10-20", Request{Offset: 0, Length: 10}, false},
		{"range=10-20", Request{Offset: 0, Length: 11}, true},
		{"range=10-20", Request{Op: Write, Offset: 19, Length: 5}, true},
		{"range=10-20", Request{Offset: 20, Length: 5}, false},
		{"range=0-20", Request{Op: Fsync}, false},
	} {
		if rule := mustRule(t, c.scope); rule.Covers(&c.request) != c.want {
			t.Errorf("%q covers %+v: want %v", c.scope, c.request, c.want)
		}
	}
}

func TestAFaultRampsAndFlaps(t *testing.T) {
	dice := mustRule(t, "slow=5x delay=80ms ramp=8s flap=3s/4s").NewDice(1)
	for age, want := range map[time.Duration]time.Duration{0: 10, 2: 40, 3: 10, 4: 70, 7: 10, 8: 130, 100: 130} {
		age *= time.Second
		if got := dice.Stretch(dice.Roll(age), age, 10*time.Millisecond, 0); got != want*time.Millisecond {
			t.Errorf("after %v, 10ms takes %v, want %d ms", age, got, want)
		}
	}
}

func TestAShareOfRequestsIsSlowed(t *testing.T) {
	dice, slowed := mustRule(t, "delay=1s share=5%").NewDice(1), 0.0
	for range 20000 {
		slowed += dice.Stretch(dice.Roll(0), 0, 0, 0).Seconds()
	}
	near(t, "slowed requests", slowed, 1000, 0.1)
}
