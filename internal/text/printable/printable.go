// Package printable makes users' text safe to show on a terminal.
package printable

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Line escapes control characters and invalid UTF-8, so that text stays on one
// line and cannot drive the terminal.
func Line(text string) string {
	var out strings.Builder
	for text != "" {
		r, width := utf8.DecodeRuneInString(text)
		char := text[:width]
		if !strconv.IsPrint(r) || !utf8.ValidString(char) {
			char = strings.Trim(strconv.Quote(char), `"`)
		}
		out.WriteString(char)
		text = text[width:]
	}
	return out.String()
}
