package size

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "512b": 512, "4k": 4096, "4KiB": 4096, "4kib": 4096, " 4 Ki ": 4096, //nolint:gocritic // the spaces are the case
		"1.5G": 3 * GiB / 2, ".5m": MiB / 2, "200MB": 200e6, "1kB": 1000, "2T": 2 * TiB,
	} {
		if got, err := Parse(text); err != nil || got != want {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "k", "-1", "1.5", "1,5G", "4x", "1e3", "0x10", "4ib", "9000P", "NaN"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) = %d; want an error", text, got)
		}
	}
}

func TestFormat(t *testing.T) {
	for n, want := range map[int64]string{0: "0B", 1023: "1023B", 4096: "4KiB", 3 * GiB / 2: "1.5GiB", -2 * MiB: "-2MiB"} {
		if got := Format(n); got != want {
			t.Errorf("Format(%d) = %q; want %q", n, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"4096", "4k", "1.5G", "200MB", "8191.99PiB"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(Bytes(n).String()); n < 0 || err != nil || again != n {
			t.Fatalf("%q gave %d, which prints as %s and reads back as %d, %v", text, n, Bytes(n), again, err)
		}
	})
}
