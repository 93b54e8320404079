package trace

import (
	"container/list"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func drain(r *Reader, visit func(Request)) error {
	batch := make([]Request, 509)
	for {
		n, err := r.Read(batch)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for _, request := range batch[:n] {
			visit(request)
		}
	}
}

func load(options Options, paths ...string) ([]Request, Info, error) {
	r, err := Open(paths, options)
	if err != nil {
		return nil, Info{}, err
	}
	defer r.Close()
	var all []Request
	err = drain(r, func(request Request) { all = append(all, request) })
	return all, r.Info(), err
}

func mustLoad(t *testing.T, paths ...string) ([]Request, Info) {
	t.Helper()
	all, info, err := load(Options{}, paths...)
	if err != nil {
		t.Fatal(err)
	}
	return all, info
}

func loadText(options Options, content string) ([]Request, Info, error) {
	options.Stdin = strings.NewReader(content)
	return load(options, "-")
}

func writeFile(t testing.TB, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

type counts struct{ requests, accesses, misses int }

// countLRU is a reference model, at 4 KiB pages, that shares nothing with the simulator.
func countLRU(requests []Request, capacity int) counts {
	type page struct{ device, object, index uint64 }
	c := counts{requests: len(requests)}
	order, resident := list.New(), make(map[page]*list.Element)
	for _, r := range requests {
		for index := r.Offset / 4096; index <= (r.Offset+r.Length-1)/4096; index++ {
			c.accesses++
			p := page{uint64(r.Device), r.Object, uint64(index)}
			element := resident[p]
			if element == nil {
				c.misses++
				if len(resident) < capacity {
					element = order.PushBack(new(page))
				} else {
					element = order.Back()
					delete(resident, *element.Value.(*page))
				}
				*element.Value.(*page), resident[p] = p, element
			}
			order.MoveToFront(element)
		}
	}
	return c
}

func TestPublicTraces(t *testing.T) {
	for _, c := range []struct {
		file, format   string
		devices, cache int
		want           counts
	}{
		{"OLTP.lis.zst", "arc", 1, 1000, counts{914145, 914145, 614023}},
		{"P3.lis.zst", "arc", 1, 32768, counts{238578, 3912296, 3772811}},
		{"sprite.trace.gz", "ids", 1, 500, counts{133996, 133996, 29074}},
		{"multi2.trace.gz", "ids", 1, 1000, counts{26311, 26311, 13734}},
		{"loop.trace.gz", "ids", 1, 1000, counts{505500, 505500, 505500}},
		{"2_pools.trace.gz", "ids", 1, 500, counts{100000, 100000, 48938}},
		{"cloudPhysicsIO.txt.gz", "ids", 1, 1024, counts{113872, 113872, 94816}},
		{"cloudPhysicsIO.oracleGeneral.bin.gz", "oraclegeneral", 1, 1024, counts{113872, 113872, 94816}},
		{"msr-merged.csv.gz", "msr", 8, 4096, counts{39602, 142545, 104620}},
		{"hm_0_part.csv.gz", "msr", 1, 4096, counts{7016, 21260, 17704}},
		{"WebSearch-60s.spc.gz", "spc", 6, 16384, counts{24783, 93312, 93033}},
		{"Financial_mini.spc", "spc", 16, 256, counts{949, 1408, 495}},
		{"cbs-sample.csv.gz", "tencent", 2038, 16384, counts{50000, 378253, 361526}},
		{"apress.blkparse.txt.gz", "blkparse", 1, 1024, counts{15524, 33404, 17911}},
		{"leveldb.blkparse.txt", "blkparse", 1, 1024, counts{840, 840, 85}},
	} {
		t.Run(c.file, func(t *testing.T) {
			all, info := mustLoad(t, testenv.Trace(t, c.file))
			if got := countLRU(all, c.cache); got != c.want {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
			if info.Format != c.format || len(info.Devices) != c.devices || info.Warnings != nil {
				t.Errorf("got %s with %d devices and warnings %q", info.Format, len(info.Devices), info.Warnings)
			}
		})
	}
}

func TestVscsiHasTheRequestsOfItsIDList(t *testing.T) {
	ids, _ := mustLoad(t, testenv.Trace(t, "cloudPhysicsIO.txt.gz"))
	blocks, info := mustLoad(t, testenv.Trace(t, "cloudPhysicsIO.vscsi.gz"))
	if info.Format != "vscsi" || !slices.EqualFunc(ids, blocks, func(id, block Request) bool { return id.Offset/4096 == block.Offset/512 }) {
		t.Errorf("%d requests in %s differ from %d ids", len(blocks), info.Format, len(ids))
	}
}

func TestCalgaryLog(t *testing.T) {
	all, info := mustLoad(t, testenv.Trace(t, "calgary_July.log.gz"), testenv.Trace(t, "calgary_June.log.gz"), testenv.Trace(t, "calgary_October.log.gz"))
	// awk finds as many GETs with status 200 and a size above zero.
	if len(all) != 120633 || info.Format != "clf" || info.Clients != 2 || info.Warnings != nil {
		t.Errorf("got %d requests and %+v", len(all), info)
	}
	if all[0].Length != 150 {
		t.Errorf("the first request is %+v, not that of October 1994", all[0])
	}
}

func TestBlktraceReadsAsBlkparsePrintsIt(t *testing.T) {
	testenv.NeedTools(t, "blkparse", "gzip")
	for file, requests := range map[string]int{"pg-sf2-cwal100m-panic.blktrace.bin.gz": 6924, "sample.blktrace.0": 963} {
		path := testenv.Trace(t, file)
		// blkparse garbles the times unless one batch holds them all, and under load its output from a pipe varies.
		text, err := exec.Command("sh", "-c", `gzip -dcf "$0" > "$1" && blkparse -s -b 100000 -i - < "$1"`, path, t.TempDir()+"/events").Output()
		if err != nil {
			t.Fatal(err)
		}
		want, _, err := loadText(Options{}, string(text))
		if err != nil {
			t.Fatal(err)
		}
		got, info := mustLoad(t, path)
		if len(got) != requests || !slices.Equal(got, want) || info.Warnings != nil {
			t.Errorf("%s: %d requests differ from blkparse's %d; warnings %q", file, len(got), len(want), info.Warnings)
		}
		if timed := len(slices.DeleteFunc(got, func(r Request) bool { return r.Latency == 0 })); timed < requests*95/100 {
			t.Errorf("%s: only %d of %d requests have a latency", file, timed, requests)
		}
	}
}
