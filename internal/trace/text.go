package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/width"

	"github.com/ballastcache/ballast/internal/text/textfile"
)

// A lineParser reads the lines of one text format.
type lineParser interface {
	// parse fills in r, which starts as zero, and reports whether line is a request. If
	// it fails, it must not have numbered a new device, client or object.
	parse(line []byte, r *Request) (bool, error)
}

var errLongLine = fmt.Errorf("the line is longer than the limit of %d KiB", MaxLineBytes>>10)

// A textDecoder applies the rules that all text formats share.
type textDecoder struct {
	in     *input
	ledger *ledger
	text   io.Reader
	buffer []byte
	rest   []byte // the unread part of buffer
	err    error  // the error that ended the input, once there is one
	number int64  // the number of the last line taken

	parser lineParser
	// titles are the lines above the first request. They recur where files were joined.
	titles    []string
	titlesEnd int64
	bareIDs   bool
}

func newTextDecoder(in *input, l *ledger) *textDecoder {
	return &textDecoder{in: in, ledger: l, text: textfile.NewReader(in.Reader), buffer: make([]byte, 2*MaxLineBytes)}
}

func (d *textDecoder) fill() {
	kept := len(d.rest)
	if kept > 0 && &d.rest[0] != &d.buffer[0] {
		copy(d.buffer, d.rest)
	}
	var n int
	n, d.err = d.text.Read(d.buffer[kept:])
	d.rest = d.buffer[:kept+n]
}

// nextLine returns a line, and whether a line end followed it.
func (d *textDecoder) nextLine() (line []byte, ended bool, err error) {
	for {
		end := bytes.IndexByte(d.rest, '\n')
		switch {
		case end >= 0 && end <= MaxLineBytes:
			line, d.rest = d.rest[:end], d.rest[end+1:]
			d.number++
			return line, true, nil
		case len(d.rest) > MaxLineBytes:
			return nil, false, fmt.Errorf("%s:%d: %w", d.in.name, d.number+1, errLongLine)
		case d.err == nil:
			d.fill()
		case len(d.rest) == 0 || d.in.cut || !errors.Is(d.err, io.EOF):
			return nil, false, d.in.wrap(d.err)
		default:
			line, d.rest = d.rest, nil
			d.number++
			return line, false, nil
		}
	}
}

func (d *textDecoder) read(batch []Request) (int, error) {
	n := 0
	for n < len(batch) {
		if d.bareIDs && d.number >= d.titlesEnd {
			if n += d.readBareIDs(batch[n:]); n == len(batch) {
				break
			}
		}
		line, ended, err := d.nextLine()
		if err != nil {
			return n, err
		}
		if len(line) == 0 || !isDigit(line[0]) {
			line = content(line)
		}
		if len(line) == 0 || d.number <= d.titlesEnd {
			continue
		}
		batch[n] = Request{}
		found, err := d.parser.parse(line, &batch[n])
		if err != nil {
			if found, err = d.handleBadLine(line, ended, &batch[n], err); err != nil {
				return n, err
			}
		}
		if found {
			n++
		}
	}
	return n, nil
}

// readBareIDs is the fast path for lines that are only digits. It parses them
// straight from the buffer, because finding each line's end first would double
// the cost.
func (d *textDecoder) readBareIDs(batch []Request) int {
	text, start, n := d.rest, 0, 0
	for n < len(batch) {
		i, id := scanDigits(text, start, 0)
		if i == len(text) || text[i] != '\n' || i == start || i-start > maxPlainDigits {
			break
		}
		batch[n] = Request{}
		d.ledger.setPages(&batch[n], id, 1)
		start = i + 1
		n++
	}
	d.rest, d.number = text[start:], d.number+int64(n)
	return n
}

// handleBadLine deals with a line that did not parse. It tries again with the
// line cleaned up, and otherwise skips it or returns an error.
func (d *textDecoder) handleBadLine(line []byte, ended bool, r *Request, cause error) (bool, error) {
	located := fmt.Errorf("%s:%d: %w", d.in.name, d.number, cause)
	if errors.Is(cause, errTooManyDevices) {
		return false, located
	}
	if bare := withoutComment(stripPasteMarks(line)); !bytes.Equal(bare, line) {
		*r = Request{}
		if found, err := d.parser.parse(bare, r); err == nil {
			return found, nil
		}
	}
	switch {
	case slices.Contains(d.titles, string(stripPasteMarks(line))):
	case !ended && !errors.Is(cause, errOverLimit):
		d.ledger.warn("%s:%d: the last line is cut off and was ignored: %v", d.in.name, d.number, cause)
	case d.ledger.options.SkipBadLines:
		if d.ledger.skipped++; d.ledger.skipped == 1 {
			d.ledger.firstSkipped = located
		}
	default:
		return false, fmt.Errorf("%w (--skip-bad-lines passes over such lines)", located)
	}
	return false, nil
}

// spreadsheetErrors start like a comment but stand for a lost value.
var spreadsheetErrors = []string{"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}

func hasAnyPrefix(text []byte, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool {
		return len(text) >= len(prefix) && bytes.EqualFold(text[:len(prefix)], []byte(prefix))
	})
}

// content returns line, or nil if it is a comment or holds no data. The LIRS
// traces mark phases with a line of "*", and joined files have byte-order marks
// in the middle.
func content(line []byte) []byte {
	line = bytes.TrimPrefix(line, []byte("\ufeff"))
	for i, c := range line {
		switch c {
		case ' ', '\t', ',', ';', '|', '"', '*', '`', '\f', 0, 0x1a:
			continue
		case '#':
			if len(bytes.Trim(line[:i], " \t\"")) == 0 && !hasAnyPrefix(line[i:], spreadsheetErrors) {
				return nil
			}
		case '/':
			if len(bytes.TrimSpace(line[:i])) == 0 && bytes.HasPrefix(line[i:], []byte("//")) {
				return nil
			}
		}
		return line
	}
	return nil
}

var colourCode = regexp.MustCompile("\x1b\\[[0-9;]*[mK]")

// stripPasteMarks undoes what copying from a terminal or a web page does to a
// line: colour codes, no-break spaces and full-width characters.
func stripPasteMarks(line []byte) []byte {
	if !slices.ContainsFunc(line, func(c byte) bool { return c == 0x1b || c >= utf8.RuneSelf }) || groupedNumber.Match(line) {
		return line
	}
	return width.Fold.Bytes(bytes.ReplaceAll(colourCode.ReplaceAll(line, nil), []byte("\u00a0"), []byte(" ")))
}

// withoutComment cuts a comment from the end of a line.
func withoutComment(line []byte) []byte {
	if i := bytes.IndexByte(line, '#'); i > 0 && isBlank(line[i-1]) {
		line = line[:i]
	}
	return bytes.TrimRight(line, " \t\x00\x1a")
}
