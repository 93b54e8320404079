package bench

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"container/list"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The simulator's hardest case: each request is one page, and far from the last.
const (
	simRequests   = 5_000_000
	simCachePages = 1 << 16
)

var simFormats = []struct {
	name   string
	encode func(line []byte, n int, id uint64) []byte
}{
	{"oraclegeneral", func(line []byte, n int, id uint64) []byte {
		le := binary.LittleEndian
		return le.AppendUint64(le.AppendUint32(le.AppendUint64(le.AppendUint32(line, uint32(n/1000)), id), 4096), math.MaxUint64)
	}},
	{"ids", func(line []byte, _ int, id uint64) []byte { return fmt.Appendln(line, id) }},
	{"msr", func(line []byte, n int, id uint64) []byte {
		return fmt.Appendf(line, "%d,hm,0,Read,%d,4096,1331\n", 128166372003061629+1000*int64(n), id*4096)
	}},
}

// zipfPages returns requests over a million pages, the popular ones scattered.
func zipfPages() []uint64 {
	const pages = 1 << 20
	zipf, ids := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 100, pages-1), make([]uint64, simRequests)
	for i := range ids {
		ids[i] = zipf.Uint64() * 2654435761 % pages
	}
	return ids
}

func writeSimTrace(b *testing.B, w io.Writer, ids []uint64, encode func([]byte, int, uint64) []byte) {
	buffered := bufio.NewWriter(w)
	for n, id := range ids {
		_, _ = buffered.Write(encode(buffered.AvailableBuffer(), n, id)) // Flush repeats any error
	}
	if err := buffered.Flush(); err != nil {
		b.Fatal(err)
	}
}

// textbookLRU is the peer: a map and a list, with no file to read and no devices.
func textbookLRU(ids []uint64) (misses int64) {
	order, resident := list.New(), make(map[uint64]*list.Element, simCachePages)
	for _, id := range ids {
		element := resident[id]
		if element == nil {
			misses++
			if len(resident) < simCachePages {
				element = order.PushBack(new(uint64))
			} else {
				element = order.Back()
				delete(resident, *element.Value.(*uint64))
			}
			*element.Value.(*uint64), resident[id] = id, element
		}
		order.MoveToFront(element)
	}
	return misses
}

// timeSim reports the best of three whole runs of the command, and returns its time and misses.
func timeSim(b *testing.B, path, policy string, cachePages int) (elapsed time.Duration, misses int64) {
	var accesses float64
	elapsed = time.Hour
	cpu := time.Hour
	for range 3 {
		cmd := exec.Command(testenv.Ballast(b), "sim", path, "--json", "--policy", policy, "--cache", fmt.Sprint(cachePages*4096))
		start := time.Now()
		output, err := cmd.Output()
		elapsed = min(elapsed, time.Since(start))
		var document struct {
			Results []struct {
				Accesses float64 `json:"page_accesses"`
				Misses   int64   `json:"page_misses"`
			}
		}
		if err != nil || json.Unmarshal(output, &document) != nil {
			b.Fatalf("%s: %v\n%s", cmd, err, output)
		}
		cpu = min(cpu, cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())
		accesses, misses = document.Results[0].Accesses, document.Results[0].Misses
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(accesses/1e6/elapsed.Seconds(), "M-accesses/s")
	b.ReportMetric(accesses/1e6/cpu.Seconds(), "M-accesses/cpu-s")
	return elapsed, misses
}

func BenchmarkSim(b *testing.B) {
	ids, start := zipfPages(), time.Now()
	peerMisses := textbookLRU(ids)
	peer := time.Since(start)
	for _, format := range simFormats {
		file, err := os.Create(filepath.Join(b.TempDir(), format.name))
		if err != nil {
			b.Fatal(err)
		}
		writeSimTrace(b, file, ids, format.encode)
		file.Close()
		for _, policy := range []string{"lru", "clock"} {
			b.Run(format.name+"/"+policy, func(b *testing.B) {
				elapsed, misses := timeSim(b, file.Name(), policy, simCachePages)
				if policy == "lru" && misses != peerMisses {
					b.Fatalf("%d misses, and %d in the peer", misses, peerMisses)
				}
				b.ReportMetric(float64(peer)/float64(elapsed), "x-textbook-lru")
			})
		}
	}
}

// BenchmarkSimPublic replays public traces, each many times over in one file.
func BenchmarkSimPublic(b *testing.B) {
	const repeats, cachePages = 50, 10_000
	for _, name := range []string{"cloudPhysicsIO.oracleGeneral.bin", "cloudPhysicsIO.vscsi", "cloudPhysicsIO.txt", "msr-merged.csv"} {
		unpacked, err := gzip.NewReader(bytes.NewReader(testenv.ReadFile(b, testenv.Trace(b, name+".gz"))))
		if err != nil {
			b.Fatal(err)
		}
		once, err := io.ReadAll(unpacked)
		if ext := filepath.Ext(name); ext == ".txt" || ext == ".csv" {
			once = append(once, '\n')
		}
		path := filepath.Join(b.TempDir(), name)
		if err := errors.Join(err, os.WriteFile(path, bytes.Repeat(once, repeats), 0o600)); err != nil {
			b.Fatal(err)
		}
		for _, policy := range []string{"lru", "clock"} {
			b.Run(name+"/"+policy, func(b *testing.B) { timeSim(b, path, policy, cachePages) })
		}
	}
}

// BenchmarkSimMemory pipes in one trace ten times over.
func BenchmarkSimMemory(b *testing.B) {
	cmd := exec.Command(testenv.Ballast(b), "sim", "-", "--policy", "lru,lazy-clock", "--cache", fmt.Sprint(simCachePages*4096))
	pipe, err := cmd.StdinPipe()
	if err != nil {
		b.Fatal(err)
	}
	process, ids := testenv.StartCommand(b, cmd), zipfPages()
	for round := 1; round <= 10; round++ {
		writeSimTrace(b, pipe, ids, simFormats[0].encode)
		if _, peak := process.RSS(); round == 1 || round == 10 {
			b.ReportMetric(float64(peak)/size.MiB, fmt.Sprintf("MiB-after-%dM", round*simRequests/1_000_000))
		}
	}
	pipe.Close()
	if err := process.Wait(); err != nil {
		b.Fatalf("%v\n%s", err, process.Output())
	}
	b.ReportMetric(0, "ns/op")
}
