package trace

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Each layout is written in each pair of units. It must be read right or refused,
// and with --units always read right.
func TestNoLayoutIsReadInTheWrongUnit(t *testing.T) {
	want := pageRequests(40)
	for i := range want {
		if want[i].Length = 4096 << (i % 6); i%2 == 1 {
			want[i].Offset = want[i-1].Offset + want[i-1].Length
		}
	}
	for name, c := range map[string]struct {
		header, row     string // time in seconds and in ms, offset, size, R or W, 1 for a read, 1 for a write
		usual, inferred string
	}{
		"disksim": {"", "%[2]d.0 0 %[3]d %[4]d %[6]d", "sectors,sectors", "bytes,bytes sectors,bytes"},
		"tencent": {"", "16000000%02[1]d,%[3]d,%[4]d,%[7]d,0", "sectors,sectors", "bytes,bytes sectors,bytes"},
		"spc":     {"", "0,%[3]d,%[4]d,%[5]s,%[1]d.0", "sectors,bytes", "bytes,bytes"},
		"alibaba": {"", "0,%[5]s,%[3]d,%[4]d,%[2]d000", "bytes,bytes", "sectors,bytes"},
		"csv":     {"time,op,offset,size\n", "%[1]d,%[5]s,%[3]d,%[4]d", "bytes,bytes", "sectors,bytes"},
	} {
		for _, units := range []string{"bytes,bytes", "sectors,sectors", "sectors,bytes"} {
			offsetUnit, sizeUnit, _ := parseUnits(units)
			file, what := c.header, name+" in "+units
			for _, r := range want {
				file += fmt.Sprintf(c.row+"\n", r.Time/time.Second, r.Time.Milliseconds(), r.Offset/int64(offsetUnit), r.Length/int64(sizeUnit), either(r, "R", "W"), either(r, 1, 0), either(r, 0, 1))
			}
			if info := expect(t, what+", given", Options{Units: units}, file, want); info.Warnings != nil {
				t.Errorf("%s, given: %q", what, info.Warnings)
			}
			if units != c.usual && !strings.Contains(c.inferred, units) {
				if _, _, err := loadText(Options{}, file); err == nil || !strings.Contains(err.Error(), "--units") {
					t.Errorf("%s: got %v, want a refusal that names --units", what, err)
				}
			} else if info := expect(t, what, Options{}, file, want); (info.Warnings == nil) != (units == c.usual) {
				t.Errorf("%s: %q", what, info.Warnings)
			}
		}
	}
}

func TestUnitsThatTheRowsLeaveOpenAreRefused(t *testing.T) {
	for file, options := range map[string]Options{
		"0.0 0 1024 512 1\n1.0 0 8192 1024 1\n": {},
		"0.0 0 1001 4096 1\n1.0 0 77 8192 1\n":  {},
		"0.0 0 8 8 1\n":                         {Units: "pages"},
	} {
		if _, _, err := loadText(options, file); err == nil || !strings.Contains(err.Error(), "--units") {
			t.Errorf("%q: got %v", file, err)
		}
	}
}

func TestLatenciesAndNoticesOfSYSTORAndIosnoop(t *testing.T) {
	const us = time.Microsecond
	info := expect(t, "systor", Options{}, `Timestamp,Response,IOType,LUN,Offset,Size
1456100000.250000000,0.000300000,W,4,8192,512
1456100000.500000000,,,4,0,4096
1456100000.750000000,0.012000000,R,4,65536,16384
`, []Request{{Latency: 300 * us, Offset: 8192, Length: 512, Write: true}, {Time: 500000 * us, Latency: 12000 * us, Offset: 65536, Length: 16384}})
	if len(info.Warnings) != 1 || !strings.HasSuffix(info.Warnings[0], "blank: 1") {
		t.Errorf("systor: %q", info.Warnings)
	}
	info = expect(t, "iosnoop -t", Options{}, `Tracing block I/O for 5 seconds (buffered)...
ENDs       COMM         PID  TYPE DEV   BLOCK                BYTES LATms
100.003000 jbd2/vda1-8  310  WS   254,0 16                   8192   3.00
100.004000 <idle>       0    FF   254,0 18446744073709551615 0      0.20
WARNING: CPU:1 [LOST 12 EVENTS]
100.010000 a b          9    R    254,0 800                  4096   0.50

Ending tracing...
`, []Request{{Latency: 3000 * us, Offset: 8192, Length: 8192, Write: true}, {Time: 9500 * us, Latency: 500 * us, Offset: 409600, Length: 4096}})
	if info.LostEvents != 12 {
		t.Errorf("iosnoop: %+v", info)
	}
}

func TestAGapInThePerCPUFilesIsReported(t *testing.T) {
	dir := t.TempDir()
	for _, cpu := range []string{"0", "1", "4"} {
		if err := os.WriteFile(filepath.Join(dir, "sda.blktrace."+cpu), []byte(encodingNamed("blktrace").file(diskRequests(2))), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if got, info := mustLoad(t, filepath.Join(dir, "sda")); len(got) != 6 || len(info.Warnings) != 1 || !strings.Contains(info.Warnings[0], "sda.blktrace.2 is missing (2 of 5") {
		t.Errorf("%d requests, and %q", len(got), info.Warnings)
	}
}

// rowsOf formats the offset and size of each of forty rows. With follow, each pair of
// rows is adjacent, if a size is that many of the offsets' units.
func rowsOf(row string, grain, size, follow uint64) (file string) {
	for i := range uint64(40) {
		offset := (1001 + i*i*7919) * grain
		if follow > 0 && i%2 == 1 {
			offset = (1001+(i-1)*(i-1)*7919)*grain + follow
		}
		file += fmt.Sprintf(row+"\n", offset, size)
	}
	return file
}

func TestUnitsThatTheRowsContradictAreRefused(t *testing.T) {
	const disksim, spc, alibaba = "0.5 0 %d %d 1", "0,%d,%d,R,0.5", "0,R,%d,%d,1000"
	for what, file := range map[string]string{
		"disksim with small sizes in bytes":     rowsOf(disksim, 1, 1024, 0),
		"disksim with offsets in bytes":         rowsOf(disksim, 4096, 8, 4096),
		"disksim in bytes, off the sectors":     rowsOf(disksim, 1, 8192, 8192),
		"spc with large sizes in sectors":       rowsOf(spc, 8, 1024, 1024),
		"alibaba with random reads, in sectors": rowsOf(alibaba, 8, 4096, 0),
		"a csv with random reads, in sectors":   "offset,size\n" + rowsOf("%d,%d", 8, 4096, 0),
		"a csv with large sizes in sectors":     "sector,size\n" + rowsOf("%d,%d", 8, 1024, 1024),
	} {
		if _, _, err := loadText(Options{}, file); err == nil || !strings.Contains(err.Error(), "--units") {
			t.Errorf("%s: got %v, want a refusal that names --units", what, err)
		}
	}
}

func TestAUnitInAColumnsNameHolds(t *testing.T) {
	info := expect(t, "with --units", Options{Units: "sectors"}, "offset_kib,size\n4,8\n", []Request{{Offset: 4096, Length: 4096}})
	if len(info.Warnings) != 1 || !strings.Contains(info.Warnings[0], "--units was not applied") {
		t.Errorf("with --units: %q", info.Warnings)
	}
	expect(t, "with rows that look like bytes", Options{}, "time_ms device sector sectors op\n0.0 0 8192 4096 1\n", []Request{{Offset: 8192 * 512, Length: 4096 * 512}})
}

func TestUnitsForAFormatThatHasNoChoiceAreReported(t *testing.T) {
	if _, info, err := loadText(Options{Units: "bytes"}, "7\n8\n"); err != nil || len(info.Warnings) != 1 {
		t.Errorf("got %v and %q", err, info.Warnings)
	}
}

func writeFiles(t *testing.T, contents map[string]string) {
	t.Chdir(t.TempDir())
	for name, content := range contents {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheFilesOfATraceHaveTheSameUnits(t *testing.T) {
	writeFiles(t, map[string]string{"busy": rowsOf("0,%d,%d,R,0.5", 4096, 4096, 4096), "quiet": "0,8192,4096,R,0.5\n"})
	if _, err := Open([]string{"busy", "quiet"}, Options{}); err == nil || !strings.Contains(err.Error(), "--units") {
		t.Errorf("one file shows bytes and the other nothing, which gave %v", err)
	}
}

func TestNoCPUsFileIsLeftOutSilently(t *testing.T) {
	events := encodingNamed("blktrace").file(diskRequests(2))
	writeFiles(t, map[string]string{"sda.blktrace.0": events, "sda.blktrace.0.gz": gzipped(events), "sda.blktrace.1": events, "sda.blktrace.2.gz": gzipped(events)})
	for _, name := range []string{"sda", "./sda.blktrace.1", "sda.blktrace.0.gz"} {
		if got, _ := mustLoad(t, name); len(got) != 6 {
			t.Errorf("%s gave %d requests, want 6", name, len(got))
		}
	}
	if got, info := mustLoad(t, "sda.blktrace.0", "./sda.blktrace.1"); len(got) != 4 || len(info.Warnings) != 1 || !strings.Contains(info.Warnings[0], "2 of the capture's 3") {
		t.Errorf("two of three files gave %d requests, and %q", len(got), info.Warnings)
	}
}

func TestAnFIUTraceNeedsNoHashes(t *testing.T) {
	expect(t, "fiu", Options{Format: "fiu"}, "5 77 a b 16 8 W 8 0\n", []Request{{Offset: 8192, Length: 4096, Write: true}})
}
