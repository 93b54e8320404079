package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func newRecording(tb testing.TB, out io.Writer) *Writer {
	tb.Helper()
	w, err := NewWriter(out, Header{Layer: LayerDaemon, Start: time.Unix(epoch, 0)})
	must(tb, err)
	for device := range 3 {
		_, err := w.Device(fmt.Sprint("disk", device))
		must(tb, err)
	}
	return w
}

func record(tb testing.TB, requests []Request) string {
	tb.Helper()
	var out bytes.Buffer
	w := newRecording(tb, &out)
	for _, r := range requests {
		must(tb, w.Write(r))
	}
	must(tb, w.Close())
	return out.String()
}

func TestRecordingRoundTrip(t *testing.T) {
	want := diskRequests(30000)
	for i := range want {
		want[i].Latency, want[i].Object, want[i].Client = time.Duration(i), uint64(i/7)<<50, uint32(i/5%4)
	}
	want[9].Time, want[9].Offset, want[9].Length = 1, math.MaxInt64-MaxRequestBytes, MaxRequestBytes
	info := expect(t, "recording", Options{}, record(t, want), want)
	if info.Format != "ballast" || info.Layer != LayerDaemon || info.Clients != 4 || info.Warnings != nil {
		t.Errorf("got %+v", info)
	}
}

// Users keep recordings. Never regenerate this file.
func TestVersion1StillOpens(t *testing.T) {
	got, info := mustLoad(t, testenv.Fixture(t, "v1/extremes.trace"))
	want := []Request{
		{Latency: 80 * time.Microsecond, Offset: 1 << 40, Length: 4096},
		{Time: time.Millisecond, Latency: 8 * time.Millisecond, Offset: 512, Length: 65536, Device: 1, Write: true},
		{Time: time.Microsecond, Length: 100, Object: math.MaxUint64, Device: 2, Client: 1},
	}
	if !slices.Equal(got, want) || !slices.Equal(info.Devices, []string{"nvme0n1", "sda", "data"}) ||
		info.Layer != LayerBlock || info.LostEvents != 5 || len(info.Warnings) != 1 {
		t.Errorf("got %+v and %+v", got, info)
	}
}

func TestANewerVersionIsRefused(t *testing.T) {
	file := []byte(record(t, diskRequests(1)))
	file[len(recordedMagic)] = 2
	if _, _, err := loadText(Options{}, string(file)); err == nil || !strings.Contains(err.Error(), "version 2 and this ballast reads version 1; upgrade") {
		t.Errorf("got %v", err)
	}
}

func TestUnknownRecordsArePassedOver(t *testing.T) {
	var out bytes.Buffer
	w, want := newRecording(t, &out), diskRequests(1)
	w.mu.Lock()
	w.appendMetadata(0x40, []byte("from a later release"))
	w.mu.Unlock()
	must(t, errors.Join(w.Write(want[0]), w.Close()))
	expect(t, "recording", Options{}, out.String(), want)
}

func TestARecordingCutOrDamagedAtAnyByte(t *testing.T) {
	var out bytes.Buffer
	w, want := newRecording(t, &out), diskRequests(4)
	var ends []int
	for _, r := range want {
		must(t, errors.Join(w.Write(r), w.Flush()))
		ends = append(ends, out.Len())
	}
	must(t, w.Close())
	for size := range out.Len() {
		whole, _ := slices.BinarySearch(ends, size+1)
		got, info, err := loadText(Options{}, out.String()[:size])
		if (err != nil) != (whole == 0) || !slices.Equal(got, want[:whole]) || whole > 0 && !strings.Contains(fmt.Sprint(info.Warnings), "cut short") {
			t.Errorf("cut at %d: %d requests, %q, %v; want %d", size, len(got), info.Warnings, err, whole)
		}
		damaged := bytes.Clone(out.Bytes())
		damaged[size] ^= 0x55
		got, info, err = loadText(Options{Format: "ballast"}, string(damaged))
		if !slices.Equal(got, want[:len(got)]) || len(got) < len(want) && err == nil && info.Warnings == nil {
			t.Errorf("damage at %d went unnoticed: %+v", size, got)
		}
	}
}

func TestARecordingStreamsWithoutBeingFlushed(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	defer far.Close()
	want, received := diskRequests(1), make(chan []Request)
	go func() {
		defer close(received)
		r, err := Open([]string{"-"}, Options{Stdin: far})
		if err == nil {
			defer r.Close()
			err = drain(r, func(request Request) { received <- []Request{request} })
		}
		if err != nil {
			t.Error(err)
		}
	}()
	w := newRecording(t, near)
	must(t, w.Write(want[0]))
	if got := <-received; !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
	must(t, w.Close())
	if _, open := <-received; open {
		t.Error("the reader went past the end")
	}
}

func TestConcurrentWriters(t *testing.T) {
	var out bytes.Buffer
	w := newRecording(t, &out)
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for _, r := range diskRequests(5000) {
				if err := errors.Join(w.Write(r), w.Lost(1)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	must(t, w.Close())
	if got, info, err := loadText(Options{}, out.String()); len(got) != 20000 || info.LostEvents != 20000 {
		t.Errorf("got %d requests, %+v, %v", len(got), info, err)
	}
}

type fullDisk struct{ room int }

func (d *fullDisk) Write(p []byte) (int, error) {
	if d.room -= len(p); d.room < 0 {
		return 0, io.ErrShortWrite
	}
	return len(p), nil
}

func TestWriterErrors(t *testing.T) {
	w := newRecording(t, &fullDisk{room: 60})
	for _, bad := range []Request{{Device: 3, Length: 1}, {Offset: -1, Length: 1}, {Length: -1}, {Length: MaxRequestBytes + 1}} {
		if w.Write(bad) == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
	for _, err := range []error{w.Flush(), w.Write(Request{Length: 1}), w.Close()} {
		if !errors.Is(err, io.ErrShortWrite) {
			t.Errorf("got %v after the output failed", err)
		}
	}
}
