package trace

import (
	"bytes"
	"math"
	"math/big"
	"strings"
	"testing"
)

// checkAnyInput checks that a reader keeps the promises of Request and Source,
// whatever the input.
func checkAnyInput(t *testing.T, options Options, content string) {
	all, info, err := loadText(options, content)
	if err == nil && len(all) == 0 {
		t.Error("no requests and no error")
	}
	if err != nil && strings.ContainsAny(err.Error(), "\n\x1b") {
		t.Errorf("the error is not one plain line: %q", err)
	}
	for _, r := range all {
		if r.Length <= 0 || r.Length > MaxObjectBytes || r.Offset < 0 || r.Offset > math.MaxInt64-r.Length ||
			r.Time < 0 || r.Latency < 0 || int(r.Device) >= len(info.Devices) || int(r.Client) >= max(info.Clients, 1) {
			t.Fatalf("%+v in %+v", r, info)
		}
	}
}

func FuzzOpen(f *testing.F) {
	for _, file := range everyFile(f, 2) {
		f.Add(file, uint8(0))
		f.Add(file, uint8(len(file)))
	}
	f.Add(gzipped("1\n"), uint8(0))
	f.Add("Title\n# time;op\n\"key\";count;is_write;Latency (ms);client\na;1;0;1,5;x\n", uint8(1))
	formats := append([]string{""}, Formats()...)
	f.Fuzz(func(t *testing.T, content string, mode uint8) {
		checkAnyInput(t, Options{Format: formats[int(mode/2)%len(formats)], SkipBadLines: mode%2 == 1}, content)
	})
}

// FuzzRecords fuzzes the records inside a block, which FuzzOpen cannot reach
// because of the checksum.
func FuzzRecords(f *testing.F) {
	f.Add([]byte("\x87\x00\x02\x04\x08\x01\x05\x06\x03\x01\x07\x02\x01x"))
	f.Fuzz(func(t *testing.T, records []byte) {
		var out bytes.Buffer
		w := newRecording(t, &out)
		w.mu.Lock()
		w.block = append(w.block, records...)
		w.mu.Unlock()
		must(t, w.Close())
		checkAnyInput(t, Options{}, out.String())
	})
}

// FuzzSplit compares the numbers that splitting reads with the slow parser's.
func FuzzSplit(f *testing.F) {
	f.Add("1,12345678,1234567890123456789,0.000001850,7.5x,\xb9\xff9, \"3\" ,12345678.25")
	f.Fuzz(func(t *testing.T, line string) {
		for _, separator := range separators {
			for _, cell := range split(nil, []byte(line), separator) {
				want, problem := parseDecimal(cell.text)
				if (cell.plain || cell.decimals > 0) && (problem != nil || want != decimal{digits: cell.value, exponent: -int(cell.decimals)}) {
					t.Errorf("%q was read as %+v", cell.text, cell)
				}
			}
		}
	})
}

func FuzzWholeNumbersAreExact(f *testing.F) {
	for _, text := range []string{"4096.0", "4.096e3", "18446744073709551615", "18446744073709551615.5", "1844674407370955162e1"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, problem := parseWhole([]byte(text))
		if problem != nil {
			return
		}
		want, ok := new(big.Rat).SetString(strings.Replace(text, ",", ".", 1))
		if !ok || want.Cmp(new(big.Rat).SetUint64(got)) != 0 {
			t.Errorf("%q was read as %d", text, got)
		}
	})
}
