package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// pageRequests returns one-page requests on one device, a second apart, which
// every format can express.
func pageRequests(n int) []Request {
	random := rand.New(rand.NewPCG(1, 2))
	all := make([]Request, n)
	for i := range all {
		all[i] = Request{Time: time.Duration(i) * time.Second, Offset: 4096 * random.Int64N(1<<24), Length: 4096, Write: random.IntN(3) == 0}
	}
	return all
}

// diskRequests returns unaligned requests on three devices.
func diskRequests(n int) []Request {
	all := pageRequests(n)
	for i := range all {
		all[i].Device, all[i].Offset, all[i].Length = uint32(i%3), all[i].Offset+512*int64(i%8), 512*int64(1+i%40)
	}
	return all
}

func either[T any](r Request, read, write T) T {
	if r.Write {
		return write
	}
	return read
}

func pack(order binary.ByteOrder, values ...any) string {
	var out []byte
	for _, value := range values {
		out, _ = binary.Append(out, order, value)
	}
	return string(out)
}

func blktraceEvent(order binary.ByteOrder, version, action uint32, r Request) string {
	action |= either[uint32](r, 1<<16, 1<<17)
	start := pack(order, 0x65617400|version, uint32(0), int64(r.Time), r.Offset/512, uint32(r.Length))
	if version == 8 {
		return start + pack(order, uint32(77), uint64(action), 8<<20|r.Device, uint32(0), uint16(0), uint16(3), [12]byte{}) + "pdu"
	}
	return start + pack(order, action, uint32(77), 8<<20|r.Device, uint32(0), uint16(0), uint16(3)) + "pdu"
}

// An encoding writes requests in one format, independently of its reader.
type encoding struct {
	name, format, header string
	lacks                string // of "time", "op" and "disks"
	binary               bool
	encode               func(r Request) string
}

const epoch = 1_600_000_000

var encodings = []encoding{
	{name: "msr", format: "msr", encode: func(r Request) string {
		return fmt.Sprintf("%d,web,%d,%s,%d,%d,0\n", 128166372003061629+int64(r.Time/100), r.Device, either(r, "Read", "Write"), r.Offset, r.Length)
	}},
	{name: "spc", format: "spc", encode: func(r Request) string {
		return fmt.Sprintf("%d,%d,%d,%s,%f\n", r.Device, r.Offset/512, r.Length, either(r, "R", "W"), r.Time.Seconds())
	}},
	{name: "disksim", format: "disksim", encode: func(r Request) string {
		return fmt.Sprintf("%f %d %d %d %d\n", 1000*r.Time.Seconds(), r.Device, r.Offset/512, r.Length/512, either(r, 1, 0))
	}},
	{name: "alibaba", format: "alibaba", encode: func(r Request) string {
		return fmt.Sprintf("%d,%s,%d,%d,%d\n", r.Device, either(r, "R", "W"), r.Offset, r.Length, epoch*1e6+r.Time.Microseconds())
	}},
	{name: "tencent", format: "tencent", encode: func(r Request) string {
		return fmt.Sprintf("%d,%d,%d,%d,%d\n", epoch+r.Time/time.Second, r.Offset/512, r.Length/512, either(r, 0, 1), r.Device)
	}},
	{name: "csv", format: "csv", header: "op,size,time_ms,offset,device\n", encode: func(r Request) string {
		return fmt.Sprintf("%s,%d,%d,%d,disk%d\n", either(r, "read", "write"), r.Length, r.Time.Milliseconds(), r.Offset, r.Device)
	}},
	{name: "blkparse", format: "blkparse", encode: func(r Request) string {
		return fmt.Sprintf("  8,%-3d  1 %8d %15.9f  4242  Q %3s %d + %d [my job]\n", r.Device, 1, r.Time.Seconds(), either(r, "RA", "FWS"), r.Offset/512, r.Length/512)
	}},
	{name: "fio2", format: "fio", header: "fio version 2 iolog\n/dev/my 0 add\n", lacks: "time", encode: func(r Request) string {
		return fmt.Sprintf("/dev/my %d %s %d %d\n", r.Device, either(r, "read", "write"), r.Offset, r.Length)
	}},
	{name: "fio3", format: "fio", header: "fio version 3 iolog\n", encode: func(r Request) string {
		return fmt.Sprintf("%d /dev/loop%d %s %d %d\n", r.Time.Microseconds(), r.Device, either(r, "read", "write"), r.Offset, r.Length)
	}},
	{name: "biosnoop", format: "biosnoop", header: "TIME(s)     COMM           PID     DISK    T    SECTOR     BYTES   LAT(ms)\n", encode: func(r Request) string {
		return fmt.Sprintf("%-11.6f %-14s %-7d loop%-3d %-4s %-10d %-7d %7.3f\n", r.Time.Seconds(), "Web Content 2", 77, r.Device, either(r, "RA", "WS"), r.Offset/512, r.Length, 0.0)
	}},
	{name: "systor", format: "systor", header: "Timestamp,Response,IOType,LUN,Offset,Size\n", encode: func(r Request) string {
		return fmt.Sprintf("%.9f,0.000000000,%s,%d,%d,%d\n", epoch+r.Time.Seconds(), either(r, "R", "W"), r.Device, r.Offset, r.Length)
	}},
	{name: "fiu", format: "fiu", encode: func(r Request) string {
		return fmt.Sprintf("%d 77 my job %d %d %s 8 %d %032x\n", r.Time, r.Offset/512, r.Length/512, either(r, "R", "W"), r.Device, r.Offset)
	}},
	{name: "iosnoop", format: "iosnoop", header: "Tracing block I/O. Ctrl-C to end.\nSTARTs  COMM  PID  TYPE DEV  BLOCK  BYTES  LATms\n", encode: func(r Request) string {
		return fmt.Sprintf("%-15f %-12s 77  %-4s 8,%-6d %-12d %-6d %8.2f\n", r.Time.Seconds(), "my job", either(r, "RM", "WS"), r.Device, r.Offset/512, r.Length, 0.0)
	}},
	{name: "arc", format: "arc", lacks: "time op disks", encode: func(r Request) string {
		return fmt.Sprintf("%d 1 0 %d\n", r.Offset/4096, r.Time/time.Second)
	}},
	{name: "ids", format: "ids", lacks: "time op disks", encode: func(r Request) string { return fmt.Sprintln(r.Offset / 4096) }},
	{name: "oracle", format: "oraclegeneral", binary: true, lacks: "op disks", encode: func(r Request) string {
		return pack(le, uint32(r.Time/time.Second), r.Offset/4096, uint32(777), int64(-1))
	}},
	{name: "vscsi1", format: "vscsi", binary: true, lacks: "disks", encode: func(r Request) string {
		return pack(le, uint32(9), uint32(r.Length), uint32(1), either[uint16](r, 0x28, 0x2a), uint16(0x100), r.Offset/512, r.Time.Microseconds())
	}},
	{name: "vscsi2", format: "vscsi", binary: true, lacks: "disks", encode: func(r Request) string {
		return pack(le, either[uint16](r, 0x88, 0x8a), uint16(0x200), uint32(9), uint32(r.Length), uint32(1), r.Offset/512, r.Time.Microseconds(), int64(0))
	}},
	{name: "blktrace", format: "blktrace", binary: true, encode: func(r Request) string { return blktraceEvent(le, 7, 1, r) }},
	{name: "blktrace-be", format: "blktrace", binary: true, encode: func(r Request) string { return blktraceEvent(binary.BigEndian, 7, 1, r) }},
	{name: "blktrace8", format: "blktrace", binary: true, encode: func(r Request) string { return blktraceEvent(le, 8, 1, r) }},
}

func encodingNamed(name string) encoding {
	return encodings[slices.IndexFunc(encodings, func(e encoding) bool { return e.name == name })]
}

func (e encoding) file(requests []Request) string {
	var out strings.Builder
	out.WriteString(e.header)
	for _, r := range requests {
		out.WriteString(e.encode(r))
	}
	return out.String()
}

// sample returns a file of the richest requests that the format holds, and what reading it should give.
func (e encoding) sample(n int) (string, []Request) {
	want := diskRequests(n)
	if strings.Contains(e.lacks, "disks") {
		want = pageRequests(n)
	}
	file := e.file(want)
	for i := range want {
		if strings.Contains(e.lacks, "time") {
			want[i].Time = 0
		}
		want[i].Write = want[i].Write && !strings.Contains(e.lacks, "op")
	}
	return file, want
}

func expect(t *testing.T, what string, options Options, content string, want []Request) Info {
	t.Helper()
	got, info, err := loadText(options, content)
	if err != nil {
		t.Errorf("%s: %v", what, err)
	} else if !slices.Equal(got, want) {
		t.Errorf("%s: read as %s, %d requests starting %+v; want %d starting %+v", what, info.Format, len(got), got[:min(3, len(got))], len(want), want[:min(3, len(want))])
	}
	return info
}

func TestTheSameTraceInEveryFormat(t *testing.T) {
	for _, e := range encodings {
		for _, n := range []int{1, 2, 6000} {
			file, want := e.sample(n)
			for _, forced := range []string{"", strings.ToUpper(e.format)} {
				info := expect(t, fmt.Sprint(e.name, " × ", n), Options{Format: forced}, file, want)
				if info.Format != e.format || info.Warnings != nil || len(info.Devices) != 1+int(want[min(n-1, 2)].Device) {
					t.Errorf("%s × %d: got %+v", e.name, n, info)
				}
			}
		}
	}
}

func gzipped(content string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, content)
	w.Close()
	return out.String()
}

func zstandard(content string) string {
	w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<10))
	return string(w.EncodeAll([]byte(content), nil))
}

func TestCompression(t *testing.T) {
	for _, e := range encodings {
		file, want := e.sample(100)
		expect(t, e.name+".gz", Options{}, gzipped(file[:300])+gzipped(file[300:]), want)
		expect(t, e.name+".zst", Options{}, zstandard(file), want)
	}
	got, _ := mustLoad(t, testenv.Fixture(t, "traces/ids.txt.bz2"))
	if len(got) != 3 || got[2].Offset != 3*4096 {
		t.Errorf("bzip2: got %+v", got)
	}
}

func TestIDsUseAll64Bits(t *testing.T) {
	const page = 1 << 30
	expect(t, "ids", Options{PageSize: page}, "18446744073709551615\n4294967296\n0x10\n0\n", []Request{
		{Object: math.MaxUint32, Offset: math.MaxUint32 * page, Length: page},
		{Object: 1, Length: page},
		{Offset: 16 * page, Length: page},
		{Length: page},
	})
}

func TestOnlyReadsAndWritesCount(t *testing.T) {
	const ms = time.Millisecond
	for file, want := range map[string][]Request{
		"merged.blkparse": {
			{Offset: 512000, Length: 4096, Latency: 5 * ms},
			{Time: ms, Offset: 516096, Length: 4096, Latency: 4 * ms},
			{Time: 9 * ms, Offset: 1024, Length: 1024, Write: true, Device: 1},
		},
		"queued.biosnoop": {
			{Offset: 512000, Length: 4096, Latency: 3 * ms},
			{Time: 20 * ms, Offset: 1024, Length: 8192, Latency: ms / 2, Write: true, Device: 1},
		},
		"waits.iolog": {{Offset: 4096, Length: 512}, {Time: 2 * ms, Length: 8192, Write: true}},
		"access.log": {
			{Length: 5000},
			{Time: 2 * time.Second, Length: 300, Object: 1, Client: 1},
			{Time: time.Hour, Length: 5 << 30, Object: 2},
			{Time: 24 * time.Hour, Length: 5000, Client: 1},
		},
	} {
		got, info := mustLoad(t, testenv.Fixture(t, "traces/"+file))
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %+v, want %+v", file, got, want)
		}
		if (info.LostEvents == 7) != (file == "queued.biosnoop") {
			t.Errorf("%s: %d events lost", file, info.LostEvents)
		}
	}
}

func TestEachDeviceCountsItsEarliestStage(t *testing.T) {
	want := diskRequests(30)
	var file strings.Builder
	for _, r := range want {
		for _, action := range [][]uint32{{1, 7, 8}, {7, 8}, {8}}[r.Device] {
			file.WriteString(blktraceEvent(le, 7, action, r))
		}
	}
	expect(t, "filtered captures", Options{}, file.String(), want)
}

func TestPerCPUFilesAreMerged(t *testing.T) {
	want := diskRequests(3000)
	var files [12]string
	for i := range want {
		want[i].Latency = 1500 * time.Millisecond
		done := want[i]
		done.Time += done.Latency
		files[i*i%7] += blktraceEvent(le, 7, 1, want[i]) + blktraceEvent(le, 7, 7, want[i])
		files[10] += blktraceEvent(le, 7, 8, done)
	}
	dir := t.TempDir()
	var paths []string
	for cpu, content := range files {
		paths = append(paths, writeFile(t, dir, fmt.Sprint("sda.blktrace.", cpu), content))
	}
	for warnings, named := range map[*int][]string{new(0): paths, new(0): {filepath.Join(dir, "sda")}, new(1): paths[:1]} {
		got, info := mustLoad(t, named...)
		untimed := 0
		for i := range got {
			if got[i].Latency == 0 {
				got[i].Latency = want[i].Latency
				untimed++
			}
		}
		if !slices.Equal(got, want) || untimed > 3 || len(info.Warnings) != *warnings || info.Devices[2] != "8,2" {
			t.Errorf("%q: got %d requests, %d untimed, and %+v", named, len(got), untimed, info)
		}
	}
}

func TestSeveralFiles(t *testing.T) {
	want, dir := diskRequests(900), t.TempDir()
	var volumes []string
	for device := range uint32(3) {
		own := slices.DeleteFunc(slices.Clone(want), func(r Request) bool { return r.Device != device })
		volumes = append(volumes, writeFile(t, dir, fmt.Sprint(device), encodingNamed("msr").file(own)))
	}
	if got, info := mustLoad(t, volumes...); !slices.Equal(got, want) || info.Devices[1] != "web_1" {
		t.Errorf("volumes were not merged by time: %+v", info)
	}

	spc := writeFile(t, dir, "spc", encodingNamed("spc").file(want))
	r, err := Open([]string{spc, writeFile(t, dir, "spc.gz", gzipped(encodingNamed("spc").file(want)))}, Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	var got []Request
	if err := drain(r, func(request Request) { got = append(got, request) }); err != nil {
		t.Fatal(err)
	}
	if len(got) != 1800 || !slices.Equal(got[:900], want) || got[1799].Time != 2*want[899].Time {
		t.Errorf("files with their own clocks did not follow one another")
	}
	if read, total := r.Progress(); read != total || total == 0 {
		t.Errorf("progress ended at %d of %d", read, total)
	}

	if _, _, err := load(Options{}, volumes[0], spc); err == nil || !strings.Contains(err.Error(), "read them separately") {
		t.Errorf("two formats: %v", err)
	}
}

func TestNaturalOrder(t *testing.T) {
	want := []string{"2", "３", "8,2", "8,16", "10", "hm_2", "hm_10", "nvme2n1", "nvme10n1", "sda", "sda1", "SDB", "sdz", "sdaa", "web_0"}
	names := slices.Sorted(slices.Values(want))
	for place, index := range NaturalOrder(names) {
		if names[index] != want[place] {
			t.Errorf("place %d holds %s, want %s", place, names[index], want[place])
		}
	}
}

func TestLogWrittenByFio(t *testing.T) {
	testenv.NeedTools(t, "fio")
	dir := t.TempDir()
	log := filepath.Join(dir, "iolog")
	out, err := exec.Command("fio", "--name=job", "--filename="+filepath.Join(dir, "my disk"), "--size=1M", "--bs=8k",
		"--rw=randrw", "--fsync=32", "--write_iolog="+log).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	all, info := mustLoad(t, log)
	writes := len(slices.DeleteFunc(slices.Clone(all), func(r Request) bool { return !r.Write }))
	if issued := fmt.Sprintf("issued rwts: total=%d,%d,", len(all)-writes, writes); !bytes.Contains(out, []byte(issued)) {
		t.Errorf("fio did not report %q:\n%s", issued, out)
	}
	if got := countLRU(all, 256); got != (counts{128, 256, 256}) || filepath.Base(info.Devices[0]) != "my disk" {
		t.Errorf("got %+v on %q; fio touches each page once", got, info.Devices)
	}
}

// everyFile returns a file of n requests in each encoding, and in the two formats that have none.
func everyFile(tb testing.TB, n int) map[string]string {
	files := map[string]string{"ballast": record(tb, diskRequests(n))}
	for _, e := range encodings {
		files[e.name], _ = e.sample(n)
	}
	files["clf"] = encoding{encode: func(r Request) string {
		return fmt.Sprintf("host%d - - [01/Jul/1995:00:03:28 -0600] \"GET /%d.html HTTP/1.0\" 200 %d\n", r.Device, r.Length, r.Length)
	}}.file(diskRequests(n))
	return files
}

func TestReadingAllocatesNothing(t *testing.T) {
	batch := make([]Request, 500)
	for name, file := range everyFile(t, 8000) {
		r, err := Open([]string{"-"}, Options{Stdin: strings.NewReader(file)})
		if err != nil {
			t.Fatal(err)
		}
		allocations := testing.AllocsPerRun(12, func() {
			if _, err := r.Read(batch); err != nil {
				t.Fatal(name, err)
			}
		})
		if allocations > 0 {
			t.Errorf("%s: %v allocations a batch", name, allocations)
		}
		r.Close()
	}
}

func BenchmarkRead(b *testing.B) {
	const requests = 500_000
	files := everyFile(b, requests)
	files["ids.gz"], files["msr.gz"] = gzipped(files["ids"]), gzipped(files["msr"])
	batch := make([]Request, 1024)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				r, err := Open([]string{"-"}, Options{Stdin: strings.NewReader(files[name])})
				if err != nil {
					b.Fatal(err)
				}
				for err == nil {
					_, err = r.Read(batch)
				}
				if r.Close(); !errors.Is(err, io.EOF) {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.N)*requests/b.Elapsed().Seconds()/1e6, "Mreq/s")
		})
	}
}
