package drill

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	// keptOutput is how much is kept of each end of a command's output.
	keptOutput       = 8 << 20
	excerptLines     = 6 // from each end
	excerptLineBytes = 300
)

// output keeps the start and the end of what a command prints.
type output struct{ head, tail []byte }

func (o *output) Write(p []byte) (int, error) {
	room := min(len(p), keptOutput-len(o.head))
	o.head, o.tail = append(o.head, p[:room]...), append(o.tail, p[room:]...)
	if len(o.tail) > 2*keptOutput {
		o.tail = append(o.tail[:0], o.tail[len(o.tail)-keptOutput:]...)
		o.tail[0] = '\n' // so that no match spans the gap
	}
	return len(p), nil
}

func (o *output) String() string { return string(o.head) + string(o.tail) }

// excerpt returns the first and the last lines of a text. A failure is explained
// either by its first error or at the end.
func excerpt(text string) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	if len(lines) > 2*excerptLines+1 {
		lines = slices.Concat(lines[:excerptLines], []string{"…"}, lines[len(lines)-excerptLines:])
	}
	for i, line := range lines {
		lines[i] = line[:min(len(line), excerptLineBytes)]
	}
	return strings.ToValidUTF8(strings.Join(lines, "\n"), "?")
}

// A metric is one of the program's own figures.
type metric struct {
	name    string
	pattern *regexp.Regexp
}

var withThousands = regexp.MustCompile(`^-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$`)

// find returns the first group of the first match, if that is a number.
func (m metric) find(text string) (value float64, ok bool) {
	match := m.pattern.FindStringSubmatch(text)
	if match == nil {
		return 0, false
	}
	// A group such as [0-9.]+ also takes in the full stop that ends a sentence.
	number := strings.TrimRight(strings.TrimSpace(match[1]), ".,")
	if withThousands.MatchString(number) {
		number = strings.ReplaceAll(number, ",", "")
	}
	value, err := strconv.ParseFloat(number, 64)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
}
