package config

import (
	"log/slog"
	"reflect"
	"testing"
)

func TestTextIsReadBack(t *testing.T) {
	c := Default()
	c.Cache, c.Threshold, c.NBD, c.SocketMode, c.LogLevel = 12345678, 1.5, "unix:/run/b.sock", Mode{0o660}, slog.LevelDebug
	c.Join, c.Insecure = []string{"a:1", "b:2"}, true
	c.Devices = []Device{{Name: `it's "odd"`, Source: "/a\nb = 1", ReadOnly: true, Min: 1 << 20, Weight: 2}, {Name: "é", Source: `C:\`}}
	text, err := c.Text()
	if err != nil {
		t.Fatal(err)
	}
	if back, err := Parse([]byte(text)); err != nil || !reflect.DeepEqual(back, c) {
		t.Errorf("%s\nreads back as %+v (%v)", text, back, err)
	}
}
