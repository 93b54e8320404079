package printable

import "testing"

func TestLine(t *testing.T) {
	for text, want := range map[string]string{
		`disk "é" 1`: `disk "é" 1`, "a\x1b[2Jb": `a\x1b[2Jb`, "a\nb\t": `a\nb\t`, "\xff": `\xff`, "\u202e": `\u202e`,
	} {
		if got := Line(text); got != want {
			t.Errorf("Line(%q) = %s; want %s", text, got, want)
		}
	}
}
