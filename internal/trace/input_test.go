package trace

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func prefixed(prefix string) func(string) string {
	return func(file string) string { return prefix + file }
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	anyText := map[string]func(string) string{
		"BOM": prefixed("\ufeff"),
		"UTF-16": func(file string) string {
			saved, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(replacing("\n", "\r\n")(file))
			return saved
		},
		"CRLF":            replacing("\n", "\r\n"),
		"CR":              replacing("\n", "\r"),
		"upper case":      strings.ToUpper,
		"lower case":      strings.ToLower,
		"blank lines":     replacing("\n", "\n\n \t\n"),
		"comments":        replacing("\n", "\n# 1,2,3\n  // note\n"),
		"remarks":         replacing("\n", " # note\n"),
		"long comment":    prefixed(strings.Repeat("# a licence that goes on and on\n", 10000)),
		"colour codes":    func(file string) string { return regexp.MustCompile(`.+`).ReplaceAllString(file, "\x1b[32m$0\x1b[0m") },
		"no-break spaces": replacing("  ", "\u00a0\u00a0"),
		"trailing spaces": replacing("\n", " \n"),
		"title":           prefixed("Block trace of disk\n\nExported by,the storage team\n"),
		"code fence":      func(file string) string { return "```csv\n" + file + "```\n" },
		"no last newline": func(file string) string { return strings.TrimSuffix(file, "\n") },
	}
	tables := map[string]func(string) string{
		"semicolons":         replacing(",", ";"),
		"decimal commas":     replacing(",", ";", ".", ","),
		"tabs":               replacing(",", "\t"),
		"spaces":             replacing(",", " , "),
		"trailing separator": replacing("\n", ",\n"),
		"empty rows":         replacing("\n", "\n,,,,\n"),
		"sep line":           prefixed("sep=,\n"),
		"quotes":             func(file string) string { return regexp.MustCompile(`[^,\n]+`).ReplaceAllString(file, `"$0"`) },
	}
	for _, e := range encodings {
		if e.binary {
			continue
		}
		file, want := e.sample(50)
		changes := []map[string]func(string) string{anyText}
		if slices.Contains([]string{"msr", "spc", "alibaba", "tencent", "csv", "ids"}, e.name) {
			changes = append(changes, tables)
		}
		for _, group := range changes {
			for name, change := range group {
				if info := expect(t, e.name+", "+name, Options{}, change(file), want); info.Warnings != nil {
					t.Errorf("%s, %s: %q", e.name, name, info.Warnings)
				}
			}
		}
	}
}

// A header must not turn a format's sectors into bytes, or the reverse.
func TestAHeaderOnAKnownFormat(t *testing.T) {
	for name, headers := range map[string][]string{
		"msr":     {"Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime", "time,host,disk,op,offset,size,latency", "Zeit,Rechner,Platte,Art,Beginn,Länge,Dauer"},
		"spc":     {"ASU,LBA,Size,Opcode,Timestamp", "ASU,sector,bytes,op,seconds", "asu,block,size,op,time"},
		"tencent": {"Timestamp,Offset,Size,IOType,VolumeID", "# Timestamp,Offset,Size,IOType,VolumeID", "time,sector,sectors,op,volume", "time,offset,size,op,volume"},
		"alibaba": {"device_id,opcode,offset,length,timestamp"},
		"disksim": {"time devno blkno bcount flags", "arrival device sector size type"},
		"arc":     {"start count ignore number", "starting_block number_of_blocks ignore request_number"},
		"ids":     {"id", "Block", "lba", "obj_id"},
	} {
		file, want := encodingNamed(name).sample(40)
		for _, header := range headers {
			half := strings.IndexByte(file[100:], '\n') + 101
			expect(t, header, Options{}, header+"\n"+file[:half]+"\ufeff"+header+"\n"+file[half:], want)
		}
	}
}

func TestCSVColumns(t *testing.T) {
	for file, want := range map[string][]Request{
		"Timestamp,Response,IOType,Disk,Offset,Size\n1456095145.5,0.001,R,3,512,100\n1456095146.25,,W,4,0,1\n": {
			{Offset: 512, Length: 100}, {Time: 750 * time.Millisecond, Length: 1, Device: 1, Write: true},
		},
		"version,time,op,size,lbn\n1,5,2a,512,9\n1,6,28,1024,2\n":          {{Offset: 4608, Length: 512, Write: true}, {Time: time.Second, Offset: 1024, Length: 1024}},
		"device,offset,size,op,time\n0,8192,4096,W,0.5\n":                  {{Offset: 8192, Length: 4096, Write: true}},
		"time,offset,size,op,device\n1,8192,4096,1,7\n":                    {{Offset: 8192, Length: 4096, Write: true}},
		"id,Offset (KiB),Size (sectors),Latency (ms),is_read\n1,4,2,1.5,0": {{Offset: 4096, Length: 1024, Latency: 1500 * time.Microsecond, Write: true}},
		"time,obj_id,size\n1,7,999999\n":                                   {{Offset: 7 * 4096, Length: 4096}},
		"block,count\n7,3\n":                                               {{Offset: 7 * 4096, Length: 3 * 4096}},
		"key\nb\na\nb\n":                                                   {{Length: 4096}, {Object: 1, Length: 4096}, {Length: 4096}},
		"offset,size,op\n4.096e3,512.0,read\n0,512,trim\n0,0,read\n":       {{Offset: 4096, Length: 512}},
		"disk,offset,size\nSDA,0,1\nsda,0,1\nRe\u0301,0,1\nRé,0,1\n":       {{Length: 1}, {Length: 1}, {Device: 1, Length: 1}, {Device: 1, Length: 1}},
		"time,id\n31/01/2024 23:59,0\n01/02/2024 00:00,0\n":                {{Length: 4096}, {Time: time.Minute, Length: 4096}},
		"time,id\n1/31/2024 11:59:59 PM,0\n2/1/2024 12:00:00 AM,0\n":       {{Length: 4096}, {Time: time.Second, Length: 4096}},
		"time,client,file,offset,bytes,note\n2024-12-31 23:59:59,a,x,0,9,\"one, \"\"two\"\"\"\n2025-01-01T00:00:01.5Z,b,y,0,9,\n": {
			{Length: 9}, {Time: 2500 * time.Millisecond, Length: 9, Object: 1, Client: 1},
		},
	} {
		expect(t, file, Options{}, file, want)
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	var manyDevices strings.Builder
	for device := range MaxDevices + 1 {
		fmt.Fprintf(&manyDevices, "%d,R,0,512,1\n", device)
	}
	for _, c := range []struct{ file, want string }{
		{"", "holds no reads or writes"},
		{"\ufeff# nothing\n\n", "holds no reads or writes"},
		{"time,offset,size\n", "holds no reads or writes"},
		{"fio version 3 iolog\n0 /a add\n", "holds no reads or writes"},
		{"fio version 4 iolog\n", "versions 2 and 3"},
		{"fio version 4 iolog\n1 /a read 0 512\n", "versions 2 and 3"},
		{"Dear reader,\nthis is a letter.\n", "no known trace format"},
		{strings.Repeat("\x00\x01\xff", 99), "binary file"},
		{"\xfd7zXZ\x00 data", "xz -dc"},
		{"PK\x03\x04 data", "zip"},
		{"a.csv" + strings.Repeat("\x00", 252) + "ustar\x0000", "tar archive"},
		{"\x28\xb5\x2f\xfd\x00\xa0\x09\x00\x001", "window is over the limit of 128 MiB"},
		{manyDevices.String(), ":65537: the trace has more than 65536 devices"},
		{"1\n2\nx\n3\n", `standard input:3: the id "x" is not a number (--skip-bad-lines`},
		{"12x\n2\n3\n", `:1: the id "12x"`},
		{"NaN\n2\n3\n", `:1: the id "NaN"`},
		{"1\n#DIV/0!\n3\n", `:2: the id "#DIV/0!"`},
		{"1\n-2\n3\n", "is negative"},
		{"1\n18446744073709551616\n3\n", "too large"},
		{"1\n1.28166E+17\n3\n", "rounded by a spreadsheet"},
		{"1,234\n12,345,678\n", "thousands separators"},
		{"offset;size\n512.000;512\n", "thousands separators"},
		{"0,8,NaN,R,0.1\n0,8,512,R,0.2\n0,8,512,R,0.3\n", `:1: the size "NaN"`},
		{"0,8,512,R,0.1\n0,8,512,\x1b[2J,0.2\n", `:2: the operation "\x1b[2J"`},
		{"0,8,512,R,0.1\n0,8,512\n0,8,512,R,0.1\n", ":2: \"0,8,512\" has 3 fields"},
		{"0,8,1073741825,R,0.1", "over the limit of 1 GiB"},
		{"0,36028797018963968,512,R,0.1\n", "over the limit of 8 EiB"},
		{"1 1 0 0\n1 999999999999 0 1\n", "over the limit of 1 GiB"},
		{"1600000000 8 8 1 1\n", "fit both disksim and tencent"},
		{"offset,size\n800,8\n1600,16\n", "could count bytes or sectors"},
		{"block,size\n800,4096\n", `the unit of "block" is unknown`},
		{"time,op,size\n1,R,4096\n", "no column named offset"},
		{"time,offset\n1,4096\n", "no size"},
		{"disk,offset,size\nZoë,0,512\nZo\xeb,0,512\n", "save the file as UTF-8"},
		{"time,id\n01/02/2024 10:00:00,7\n", "the day or the month"},
		{"time,id\n13/02/2024 10:00,7\n2/14/2024 10:00,7\n", `:3: the time "2/14/2024 10:00" is no date, or swaps`},
		{"time,id\nnoon 10:00,7\n", "a date like 2024-12-31"},
		{"\nThroughput (R/W): 0KiB/s / 0KiB/s\nEvents (sda): 0 entries\nInput file sda.blktrace.0 added\n", "blkparse printed no events"},
		{"2,W,540672,4096,\n", "field 5 is empty"},
		{"Timestamp,Offset,Size,IOType,VolumeID\n1,\"4,247,200\",8,1,7\n", `:2: the offset "4,247,200"`},
		{"offset,size,size\n1,512,512\n", "two columns"},
		{"offset,size,time\n0,512,0,5\n", "has 4 fields"},
	} {
		if got, info, err := loadText(Options{}, c.file); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.50q: got %d requests as %q and %v; want %q", c.file, len(got), info.Format, err, c.want)
		}
	}
}

func TestBadOptions(t *testing.T) {
	for want, open := range map[string]func() (*Reader, error){
		"choose from alibaba": func() (*Reader, error) { return Open([]string{"-"}, Options{Format: "xml"}) },
		"only once":           func() (*Reader, error) { return Open([]string{"-", "-"}, Options{}) },
		"is a directory":      func() (*Reader, error) { return Open([]string{t.TempDir()}, Options{}) },
		"no such file":        func() (*Reader, error) { return Open([]string{"absent"}, Options{}) },
	} {
		if _, err := open(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

type endless byte

func (e endless) Read(p []byte) (int, error) {
	return copy(p, bytes.Repeat([]byte{byte(e)}, len(p))), nil
}

func TestAnEndlessLineIsRefused(t *testing.T) {
	for _, start := range []string{"", "1\n2\n"} {
		_, _, err := load(Options{SkipBadLines: true, Stdin: io.MultiReader(strings.NewReader(start), endless('7'))}, "-")
		if err == nil || !strings.Contains(err.Error(), "longer than the limit of 64 KiB") {
			t.Errorf("got %v", err)
		}
	}
}

func TestBrokenLines(t *testing.T) {
	for _, e := range encodings {
		if e.binary {
			continue
		}
		file, want := e.sample(20)
		lines := strings.SplitAfter(file, "\n")
		broken := strings.Join(slices.Insert(lines, 9, "what?\n", "1 and 2\n"), "")
		if _, _, err := loadText(Options{}, broken); err == nil || !strings.HasPrefix(err.Error(), "standard input:10: ") {
			t.Errorf("%s: got %v", e.name, err)
		}
		info := expect(t, e.name, Options{SkipBadLines: true}, broken, want)
		if info.SkippedLines != 2 || len(info.Warnings) != 1 || !strings.Contains(info.Warnings[0], ":10: ") {
			t.Errorf("%s: got %+v", e.name, info)
		}
	}
}

func TestAFileCutShortIsAWarning(t *testing.T) {
	for _, e := range encodings {
		file, want := e.sample(2000)
		if e.name != "ids" { // A truncated id is still a valid id.
			last := len(e.encode(want[len(want)-1]))
			if info := expect(t, e.name, Options{}, file[:len(file)-last*2/3], want[:len(want)-1]); len(info.Warnings) != 1 {
				t.Errorf("%s: warnings %q", e.name, info.Warnings)
			}
		}
		for _, packed := range []string{gzipped(file), zstandard(file)} {
			got, info, err := loadText(Options{}, packed[:len(packed)*9/10])
			if err != nil || !slices.Equal(got, want[:len(got)]) || !strings.Contains(fmt.Sprint(info.Warnings), "cut short") {
				t.Errorf("%s, compressed: got %d requests, %q, %v", e.name, len(got), info.Warnings, err)
			}
		}
	}
}

func TestDamagedCompressionIsAnError(t *testing.T) {
	packed := []byte(gzipped("1\n2\n3\n"))
	packed[len(packed)-6] ^= 1
	if _, _, err := loadText(Options{}, string(packed)); err == nil || !strings.Contains(err.Error(), "checksum") {
		t.Errorf("got %v", err)
	}
}

func TestStrayDeviceIsPointedOut(t *testing.T) {
	_, info, err := loadText(Options{}, "1,R,0,4096,1577808000000001\n2,R,0,4096,1577808000000002\nn/a,R,0,4096,1577808000000003\n")
	if err != nil || len(info.Warnings) != 1 || !strings.Contains(info.Warnings[0], `"n/a" counts as a device`) {
		t.Errorf("got %v and the warnings %q", err, info.Warnings)
	}
}

func TestNamesInALegacyEncodingArePointedOut(t *testing.T) {
	_, info, err := loadText(Options{}, "disk,offset,size\ncaf\xe9,0,4096\nZo\xeb,0,4096\n\x1b[32msda\x1b[0m,0,4096\n")
	if err != nil || len(info.Warnings) != 1 || !strings.Contains(info.Warnings[0], "not UTF-8") || !slices.Equal(info.Devices, []string{"caf\xe9", "Zo\xeb", "sda"}) {
		t.Errorf("got %v and %+v", err, info)
	}
}
