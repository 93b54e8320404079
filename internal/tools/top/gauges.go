package top

import (
	"math"
	"slices"
	"strings"
)

const widestSparkline = 30

// bar draws resident and target as shares of whole. It is readable without colour.
func bar(resident, target, whole int64, width int) string {
	cells := func(bytes int64) int {
		if bytes <= 0 {
			return 0
		}
		return max(1, min(width, int(math.Round(float64(bytes)/float64(max(1, whole))*float64(width)))))
	}
	held, wanted := cells(resident), cells(target)
	return strings.Repeat("█", min(held, wanted)) +
		strings.Repeat("▒", max(0, held-wanted)) +
		strings.Repeat("░", max(0, wanted-held)) +
		strings.Repeat("·", width-max(held, wanted))
}

// sparkline draws the last values from zero to their peak, so that a steady
// device looks steady. A value not yet measured is a gap.
func sparkline(values []float64, width int) string {
	levels := []rune(" ▁▂▃▄▅▆▇█")
	values = tail(values, width)
	line := []rune(strings.Repeat(" ", width-len(values)))
	for _, value := range values {
		level := 0
		if value > 0 {
			level = int(math.Ceil(value / slices.Max(values) * float64(len(levels)-1)))
		}
		line = append(line, levels[level])
	}
	return string(line)
}
