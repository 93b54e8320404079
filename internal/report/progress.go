package report

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
)

// ShowProgress draws a progress bar on w until stop is called, if w is a
// terminal. It calls poll from another goroutine. A negative fraction means that
// the progress is unknown.
func ShowProgress(w io.Writer, poll func() (fraction float64, label string)) (stop func()) {
	file, ok := w.(*os.File)
	if !ok || !term.IsTerminal(int(file.Fd())) || os.Getenv("TERM") == "dumb" {
		return func() {}
	}
	done, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		const clearLine = "\r\x1b[K"
		defer close(stopped)
		defer fmt.Fprint(w, clearLine)
		ticker := time.NewTicker(150 * time.Millisecond)
		defer ticker.Stop()
		for {
			select {
			case <-done:
				return
			case <-ticker.C:
				line := []rune(progressLine(poll()))
				// A line that wraps could not be cleared.
				if columns, _, err := term.GetSize(int(file.Fd())); err == nil && columns > 0 {
					line = line[:min(len(line), columns-1)]
				}
				fmt.Fprint(w, clearLine+string(line))
			}
		}
	}()
	return func() {
		close(done)
		<-stopped
	}
}

func progressLine(fraction float64, label string) string {
	const width = 30
	if !(fraction >= 0) {
		return label
	}
	fraction = min(fraction, 1)
	filled := int(fraction * width)
	return fmt.Sprintf("%s%s %3.0f%%  %s", strings.Repeat("█", filled), strings.Repeat("░", width-filled), 100*fraction, label)
}
