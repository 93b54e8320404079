package workload

import (
	"maps"
	"slices"
	"testing"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func requestsByClient(t *testing.T, description string, nodes int) [][]trace.Request {
	t.Helper()
	w, err := New(description, Options{Seed: 1, Nodes: nodes})
	if err != nil {
		t.Fatal(err)
	}
	all, byClient := make([]trace.Request, w.Requests()), make([][]trace.Request, nodes)
	if n, err := w.Read(all); err != nil || n != len(all) {
		t.Fatalf("read %d of %d requests: %v", n, len(all), err)
	}
	for _, r := range all {
		byClient[r.Client] = append(byClient[r.Client], r)
	}
	return byClient
}

func TestBlastReadsThePapersFilesWhole(t *testing.T) {
	sizes := map[uint64]int64{}
	for _, requests := range requestsByClient(t, "blast,request=8MiB", 100) {
		for i, r := range requests {
			if r.Offset > 0 && (requests[i-1].Object != r.Object || requests[i-1].Offset+requests[i-1].Length != r.Offset) {
				t.Fatalf("%+v follows %+v", r, requests[i-1])
			}
			sizes[r.Object] = max(sizes[r.Object], r.Offset+r.Length)
		}
	}
	var total int64
	for _, bytes := range sizes {
		total += bytes
	}
	largest := slices.Max(slices.Collect(maps.Values(sizes))) / size.MiB
	if len(sizes) != 382 || (total+size.KiB)/size.MiB != 7714 || largest < 175 || largest > 200 {
		t.Errorf("%d files of %s, the largest of %d MiB", len(sizes), size.Format(total), largest)
	}
}

func TestEveryNodeCopiesTheWholeFile(t *testing.T) {
	for client, requests := range requestsByClient(t, "copy,size=1MiB", 3) {
		var next int64
		for _, r := range requests {
			if r.Offset == next {
				next += r.Length
			}
		}
		if next != size.MiB || len(requests) != 32 {
			t.Errorf("client %d copies %d bytes in %d requests", client, next, len(requests))
		}
	}
}

func TestHotRegionsAreSharedOrApart(t *testing.T) {
	// The share of the third client's reads that go to the file's first fifth.
	for name, want := range map[string]float64{"hotcold-global": 0.8, "hotcold-local": 0.05, "random": 0.2, "sequential": 0.2} {
		requests, count := requestsByClient(t, name+",size=10MiB", 4)[2], 0.0
		for _, r := range requests {
			if r.Offset < 2*size.MiB {
				count++
			}
		}
		if got := count / float64(len(requests)); got < want-0.02 || got > want+0.02 {
			t.Errorf("%s: %.3f, want %.2f", name, got, want)
		}
	}
}

func TestSkewedLeavesMostClientsNearlyIdle(t *testing.T) {
	byClient := requestsByClient(t, "skewed,requests=20k", 42)
	if busiest, median := len(byClient[0]), len(byClient[21]); median == 0 || busiest < 10*median {
		t.Errorf("the busiest client makes %d requests, and the median %d", busiest, median)
	}
}
