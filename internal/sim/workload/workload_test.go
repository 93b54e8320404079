package workload

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/trace"
)

func mustNew(t *testing.T, description string) *Workload {
	t.Helper()
	w, err := New(description, Options{Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func readAll(t *testing.T, source trace.Source) []trace.Request {
	t.Helper()
	var all []trace.Request
	for batch := make([]trace.Request, 100); ; {
		n, err := source.Read(batch)
		if errors.Is(err, io.EOF) {
			return all
		}
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, batch[:n]...)
	}
}

func TestMixesAndPhases(t *testing.T) {
	const description = "gen:uniform,pages=10,share=70,requests=10k+loop,size=8k,share=20,writes=100%+loop,pages=1,dev=0,share=10/scan,request=64k,dev=2,requests=3"
	w := mustNew(t, description)
	requests := readAll(t, w)
	if len(requests) != 10003 || w.Requests() != 10003 || w.Devices() != 3 {
		t.Fatalf("%d requests, announced as %d on %d devices", len(requests), w.Requests(), w.Devices())
	}
	var counts [3]float64
	for _, r := range requests[:10000] {
		switch {
		case r.Device == 0 && r.Offset < 10*4096 && !r.Write:
			counts[0]++
		case r.Device == 1 && r.Offset < 8192 && r.Write:
			counts[1]++
		case r.Device == 0 && r.Offset == 10*4096:
			counts[2]++
		}
	}
	for i, want := range []float64{7000, 2000, 1000} {
		if math.Abs(counts[i]-want) > 150 {
			t.Errorf("term %d made %v requests, want about %v", i, counts[i], want)
		}
	}
	if last := requests[10002]; last.Device != 2 || last.Offset != 128<<10 || last.Length != 64<<10 {
		t.Errorf("the scan ended with %+v", last)
	}
	if !slices.Equal(requests, readAll(t, mustNew(t, description))) {
		t.Error("one seed gave two traces")
	}
}

func TestZipfFollowsItsLaw(t *testing.T) {
	for _, law := range [][2]float64{{0, 1}, {0.7, 1}, {1, 1}, {1.01, 8}, {2, 1}} {
		counts, weights, sum := make([]float64, 10), make([]float64, 10), 0.0
		for _, r := range readAll(t, mustNew(t, fmt.Sprintf("zipf,pages=10,requests=40k,s=%g,v=%g", law[0], law[1]))) {
			counts[r.Offset/4096]++
		}
		for k := range weights {
			weights[k] = math.Pow(law[1]+float64(k), -law[0])
			sum += weights[k]
		}
		for k, weight := range weights {
			got, want := counts[blocks{count: 10}.scatter(int64(k))], 40000*weight/sum
			if math.Abs(got-want) > 4*math.Sqrt(want) {
				t.Errorf("s, v = %v: rank %d came %v times, want %.0f", law, k, got, want)
			}
		}
	}
}

func TestHotCold(t *testing.T) {
	counts := make([]int, 10)
	for _, r := range readAll(t, mustNew(t, "hotcold,pages=10,hot=10%,heat=90%,requests=10k")) {
		counts[r.Offset/4096]++
	}
	if hot := slices.Max(counts); hot < 8850 || hot > 9150 || slices.Min(counts) == 0 {
		t.Errorf("requests by block: %v", counts)
	}
}

func TestPaperTraces(t *testing.T) {
	for name, want := range map[string]struct{ requests, meanKiB, fromDisk7 float64 }{
		"trace1": {192000, 256, 0}, "trace2": {750000, 34, 1.0 / 16}, "trace3": {750000, 34, 0.133},
	} {
		var meanKiB, fromDisk7 float64
		for _, r := range readAll(t, mustNew(t, name+",requests=50k")) {
			meanKiB += float64(r.Length) / 1024 / 50000
			if r.Offset/paperBlock%paperDisks == 7 {
				fromDisk7 += 1.0 / 50000
			}
		}
		if n := mustNew(t, name).Requests(); float64(n) != want.requests || math.Abs(meanKiB-want.meanKiB) > 0.5 || math.Abs(fromDisk7-want.fromDisk7) > 0.005 {
			t.Errorf("%s: %d requests of %.1f KiB, %.3f from disk 7; want %v", name, n, meanKiB, fromDisk7, want)
		}
	}
}

func TestBadDescriptions(t *testing.T) {
	for description, want := range map[string]string{
		"gen:":                       "no generator",
		"gen:uniform+":               "no generator",
		"gen:uniform,sise=1G":        "it takes dev, pages,",
		"gen:uniform,1G":             "KEY=VALUE",
		"gen:uniform,pages=0":        "from 1 to",
		"gen:uniform,pages=1.5":      "whole number",
		"gen:uniform,size=1k":        "smaller than one request",
		"gen:uniform,size=1G,pages=": "must be a number",
		"gen:zipf,s=nan":             "from 0 to 10",
		"gen:scan,request=2G":        "at most",
		"gen:loop,dev=65535+loop":    "devices",
	} {
		if _, err := New(description, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", description, err, want)
		}
	}
}

func TestInterleaveEndsTogether(t *testing.T) {
	var devices string
	for _, r := range readAll(t, Interleave([]Share{{mustNew(t, "loop,requests=6"), 6}, {mustNew(t, "loop,requests=3"), 3}})) {
		devices += fmt.Sprint(r.Device)
	}
	if devices != "010010010" {
		t.Errorf("devices came as %s", devices)
	}
}
