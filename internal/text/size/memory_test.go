package size

import "testing"

func TestSharesOfMemory(t *testing.T) {
	whole := func() (int64, error) { return 8 * GiB, nil }
	for text, want := range map[string]int64{"25%": 2 * GiB, "12.5 %": GiB, "100%": 8 * GiB, "0%": 0, "3MiB": 3 * MiB} {
		if got, err := ParseShare(text, whole); got != want || err != nil {
			t.Errorf("%q is %d (%v), want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"%", "101%", "-1%", "NaN%", "1G%", "25%%"} {
		if got, err := ParseShare(text, whole); err == nil {
			t.Errorf("%q was taken for %d", text, got)
		}
	}
}
