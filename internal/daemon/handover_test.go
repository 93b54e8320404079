package daemon

import (
	"encoding/json"
	"flag"
	"io"
	"net"
	"os"
	"reflect"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/handover"
)

var update = flag.Bool("update", false, "write the fixture of a hand-over whose version is not released yet")

// The fixture has each message with every field set, as bytes and as JSON.
const handOverFixture = "../../testdata/v1/handover"

func allMessages() []any { return []any{new(offer), new(snapshot), new(commit), new(answer)} }

// gob would skip a field that has been renamed or removed, and its state would be lost.
func TestEveryFieldOfTheVersion1FixtureIsTakenOver(t *testing.T) {
	if *update {
		writeFixture(t)
	}
	stream, err := os.ReadFile(handOverFixture + ".bin")
	succeed(t, err)
	old, successor := channelPair(t)
	go old.Write(stream) //nolint:errcheck // Receive would fail.
	messages := allMessages()
	for _, message := range messages {
		_, err := successor.Receive(message)
		succeed(t, err)
	}
	_, err = config.Parse([]byte(messages[0].(*offer).Config))
	succeed(t, err)

	var got, want any
	text, err := json.Marshal(messages)
	succeed(t, err)
	succeed(t, json.Unmarshal(text, &got))
	text, err = os.ReadFile(handOverFixture + ".json")
	succeed(t, err)
	succeed(t, json.Unmarshal(text, &want))
	wantAllOf(t, "messages", got, want)
}

// wantAllOf compares JSON values, and lets got have more fields.
func wantAllOf(t *testing.T, path string, got, want any) {
	switch want := want.(type) {
	case map[string]any:
		fields, _ := got.(map[string]any)
		for name, value := range want {
			wantAllOf(t, path+"."+name, fields[name], value)
		}
	case []any:
		items, _ := got.([]any)
		if len(items) != len(want) {
			t.Fatalf("%s is %v, want %v", path, got, want)
		}
		for i := range want {
			wantAllOf(t, path, items[i], want[i])
		}
	default:
		if got != want {
			t.Errorf("%s is %v, want %v", path, got, want)
		}
	}
}

func writeFixture(t *testing.T) {
	messages, next := allMessages(), 0
	for _, message := range messages {
		setEveryField(reflect.ValueOf(message).Elem(), &next)
	}
	settings, err := config.Parse([]byte("cache = '1MiB'\ndevice = [{name = 'disk', source = '/disk'}]"))
	succeed(t, err)
	settings.Admin = "unix:/admin.sock"
	messages[0].(*offer).Config, err = settings.Text()
	succeed(t, err)
	old, successor := channelPair(t)
	for _, message := range messages {
		succeed(t, old.Send(message, nil))
	}
	old.Close()
	stream, err := io.ReadAll(successor)
	succeed(t, err)
	text, err := json.Marshal(messages)
	succeed(t, err)
	succeed(t, os.WriteFile(handOverFixture+".bin", stream, 0o644))
	succeed(t, os.WriteFile(handOverFixture+".json", append(text, '\n'), 0o644))
}

// setEveryField gives neighbouring fields different values, and none zero.
func setEveryField(v reflect.Value, next *int) {
	*next = *next%100 + 1
	switch kind := v.Kind(); {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(int64(*next), 0).UTC()))
	case v.CanInt():
		v.SetInt(int64(*next))
	case v.CanUint():
		v.SetUint(uint64(*next))
	case v.CanFloat():
		v.SetFloat(float64(*next))
	case kind == reflect.Bool:
		v.SetBool(true)
	case kind == reflect.String:
		v.SetString(string(rune('a' + *next%26)))
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		setEveryField(v.Elem(), next)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		setEveryField(v.Index(0), next)
	case kind == reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		setEveryField(key, next)
		setEveryField(value, next)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case kind == reflect.Struct:
		for i := range v.NumField() {
			if v.Field(i).CanSet() {
				setEveryField(v.Field(i), next)
			}
		}
	}
}

func channelPair(t *testing.T) (a, b *handover.Channel) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	succeed(t, err)
	end := func(fd int) *handover.Channel {
		file := os.NewFile(uintptr(fd), "hand-over")
		defer file.Close()
		conn, err := net.FileConn(file)
		succeed(t, err)
		t.Cleanup(func() { conn.Close() })
		return &handover.Channel{UnixConn: conn.(*net.UnixConn)}
	}
	return end(fds[0]), end(fds[1])
}
