// Package textfile reads text however an editor, a shell or a spreadsheet
// saved it, and yields UTF-8 with no byte-order mark and "\n" line ends.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/ballastcache/ballast/internal/text/size"
)

// ReadFile decodes a file of at most limit bytes, such as a configuration. Text
// in a legacy code page cannot be told apart, so it is an error that names the line.
func ReadFile(path string, limit int64) ([]byte, error) {
	text, err := read(path, limit, NewReader)
	if err != nil {
		return nil, err
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("%s:%d: the text is not UTF-8 or UTF-16; save the file as UTF-8", path, number)
		}
	}
	return text, nil
}

// ReadRaw reads a file of at most limit bytes, and does not decode it.
func ReadRaw(path string, limit int64) ([]byte, error) {
	return read(path, limit, func(r io.Reader) io.Reader { return r })
}

func read(path string, limit int64, decode func(io.Reader) io.Reader) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(decode(file), limit+1))
	if err == nil && int64(len(text)) > limit {
		return nil, fmt.Errorf("%s: the file is over the limit of %s; check that it is the right one", path, size.Format(limit))
	}
	return text, err
}

// NewReader decodes a stream, whose first bytes it reads at once. Bytes that are
// not valid UTF-8 pass through unchanged.
func NewReader(r io.Reader) io.Reader {
	source := bufio.NewReader(r)
	head, err := source.Peek(8)
	if err != nil {
		// Peek reports an error once only.
		return &lineEnds{source: decode(bufio.NewReader(io.MultiReader(bytes.NewReader(head), failed{err})), head)}
	}
	return &lineEnds{source: decode(source, head)}
}

type failed struct{ err error }

func (f failed) Read([]byte) (int, error) { return 0, f.err }

func decode(source *bufio.Reader, head []byte) io.Reader {
	marked := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	switch {
	case marked("\xef\xbb\xbf"):
		_, _ = source.Discard(3) // The bytes were peeked.
	case marked("\xff\xfe\x00\x00"), marked("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder().Reader(source)
	case marked("\xff\xfe"), marked("\xfe\xff"), zeroInEachPair(head, 1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(source)
	case zeroInEachPair(head, 0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Reader(source)
	}
	return source
}

// zeroInEachPair recognises unmarked UTF-16 that starts with Latin text.
func zeroInEachPair(head []byte, side int) bool {
	for i := 0; i+1 < len(head); i += 2 {
		if head[i+side] != 0 || head[i+1-side] == 0 {
			return false
		}
	}
	return len(head) >= 4
}

// lineEnds turns "\r\n" and a lone "\r" into "\n".
type lineEnds struct {
	source  io.Reader
	afterCR bool
}

func (l *lineEnds) Read(p []byte) (int, error) {
	for {
		n, err := l.source.Read(p)
		if n == 0 || !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
			return n, err
		}
		kept, afterCR := 0, l.afterCR
		for _, c := range p[:n] {
			if c == '\n' && afterCR {
				afterCR = false
				continue
			}
			if afterCR = c == '\r'; afterCR {
				c = '\n'
			}
			p[kept] = c
			kept++
		}
		l.afterCR = afterCR
		if kept > 0 || err != nil {
			return kept, err
		}
	}
}
