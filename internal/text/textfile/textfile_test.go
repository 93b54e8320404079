package textfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryEncodingAndLineEnd(t *testing.T) {
	encodings := map[string]encoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8 marked":      unicode.UTF8BOM,
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE unmarked": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE unmarked": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE":          utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":          utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	for _, want := range []string{"", "7\n", "name = \"Zoë 💾\"\n\n\nsize = 1"} {
		for name, enc := range encodings {
			for _, end := range []string{"\n", "\r\n", "\r"} {
				saved, err := enc.NewEncoder().String(strings.ReplaceAll(want, "\n", end))
				if err != nil {
					t.Fatal(err)
				}
				for _, source := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
					if got, err := io.ReadAll(NewReader(source)); err != nil || string(got) != want {
						t.Errorf("%s with %q: got %q, %v; want %q", name, end, got, err, want)
					}
				}
			}
		}
	}
}

func TestAnEarlyReadErrorIsKept(t *testing.T) {
	got, err := io.ReadAll(NewReader(iotest.TimeoutReader(strings.NewReader("12"))))
	if string(got) != "12" || !errors.Is(err, iotest.ErrTimeout) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestReadFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.toml")
	for saved, want := range map[string]string{
		"\xef\xbb\xbfa = 1\r\n":     "a = 1\n",
		"a = 1\r\nb = 'Zo\xeb'":     path + ":2: the text is not UTF-8 or UTF-16; save the file as UTF-8",
		strings.Repeat("a", 1024+1): path + ": the file is over the limit of 1KiB; check that it is the right one",
	} {
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := ReadFile(path, 1024)
		if err != nil {
			got = []byte(err.Error())
		}
		if string(got) != want {
			t.Errorf("got %.80q, want %q", got, want)
		}
	}
}
