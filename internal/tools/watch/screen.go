package watch

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// Screen shows one frame after another: on a terminal each replaces the last,
// and elsewhere they follow each other. It sets no terminal mode, so there is
// none to restore after a crash.
type Screen struct {
	out   io.Writer
	size  func() (columns, rows int, err error)
	drawn int // lines of the last frame
}

// NewScreen returns a screen that writes to out.
func NewScreen(out io.Writer) *Screen {
	s := &Screen{out: out}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		s.size = func() (int, int, error) { return term.GetSize(int(file.Fd())) }
	}
	return s
}

// Draw shows a frame, cut to fit the terminal.
func (s *Screen) Draw(lines []string) error {
	if s.size == nil {
		return s.Finish(append(lines, ""))
	}
	if columns, rows, err := s.size(); err == nil && columns > 0 && rows > 2 {
		if len(lines) >= rows {
			lines = append(lines[:rows-2:rows-2], fmt.Sprintf("%d more lines: name the devices to watch", len(lines)-rows+2))
		}
		for i, line := range lines {
			if runes := []rune(line); len(runes) > columns {
				lines[i] = string(runes[:columns])
			}
		}
	}
	err := s.Finish(lines)
	s.drawn = len(lines)
	return err
}

// Finish replaces the last frame with lines that stay.
func (s *Screen) Finish(lines []string) error {
	var erase string
	if s.drawn > 0 {
		erase = fmt.Sprintf("\r\x1b[%dA\x1b[J", s.drawn)
	}
	s.drawn = 0
	_, err := io.WriteString(s.out, erase+strings.Join(lines, "\n")+"\n")
	return err
}
