package watch

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

// formatUS gives microseconds to about three figures, in at most six columns.
func formatUS(us float64) string {
	value, unit := us, "µs"
	for _, larger := range []string{"ms", "s"} {
		if value >= 999.5 {
			value, unit = value/1000, larger
		}
	}
	switch {
	case us == 0:
		return "0"
	case value < 9.995 && unit != "µs":
		return fmt.Sprintf("%.2f%s", value, unit)
	case value < 99.95:
		return fmt.Sprintf("%.1f%s", value, unit)
	}
	return fmt.Sprintf("%.0f%s", value, unit)
}

func formatOptional(us *float64) string {
	if us == nil {
		return "-"
	}
	return formatUS(*us)
}

// octaves is a histogram with one bucket for each doubling of latency. Bucket 0
// ends at 2.048 µs.
type octaves [28]uint64

func octaveLowUS(i int) float64 { return math.Ldexp(1.024, i) }

func octavesOf(buckets []model.Bucket) (o octaves) {
	for _, b := range buckets {
		i := int(math.Log2((b.LowUS + b.HighUS) / 2 / octaveLowUS(0)))
		o[min(max(i, 0), len(o)-1)] += b.Count
	}
	return o
}

// The sparkline has a column for each octave from 16 µs to a second, under a
// heading whose labels start at their octaves.
const (
	sparkHeading = "16µs  1ms  33ms"
	sparkFirst   = 4
	sparkColumns = 16
)

func (o octaves) sparkline() string {
	var columns [sparkColumns]uint64
	for i, count := range o {
		columns[min(max(i-sparkFirst, 0), sparkColumns-1)] += count
	}
	levels, most := []rune(" ▁▂▃▄▅▆▇█"), max(slices.Max(columns[:]), 1)
	var line []rune
	for _, count := range columns {
		line = append(line, levels[(count*8+most-1)/most])
	}
	return string(line)
}

// Table returns a line for the reads and for the writes of each busy device, and
// then any alerts. With short names it fits 80 columns.
func (r Report) Table() []string {
	width := len("DEVICE")
	for _, d := range r.Devices {
		width = max(width, len(printable.Line(d.Name)))
	}
	row := func(cells ...any) string {
		return strings.TrimRight(fmt.Sprintf("%-*s %-5s %6s %6s %6s %7s %6s %6s %6s  %s", append([]any{width}, cells...)...), " ")
	}
	heading := ""
	if slices.ContainsFunc(r.Devices, func(d DeviceReport) bool { return d.LatencySource == SourceProbe }) {
		heading = sparkHeading
	}
	lines := []string{row("DEVICE", "OP", "REQ/S", "MIB/S", "QUEUE", "SERVICE", "MEAN", "P50", "P99", heading)}
	var alerts []string
	for _, d := range r.Devices {
		name := printable.Line(d.Name)
		if d.Reads+d.Writes == 0 {
			lines = append(lines, fmt.Sprintf("%-*s idle", width, name))
		}
		for direction, f := range d.directions {
			if f.count == 0 {
				continue
			}
			lines = append(lines, row(name, ops[direction], formatRate(float64(f.count)/r.Seconds), formatRate(float64(f.bytes)/size.MiB/r.Seconds),
				formatOptional(f.queue), formatOptional(f.service), formatUS(f.mean), formatOptional(f.p50), formatOptional(f.p99),
				octavesOf(f.histogram).sparkline()))
			if f.errors != nil && *f.errors > 0 {
				alerts = append(alerts, fmt.Sprintf("! %s failed %d of %d %ss", name, *f.errors, f.count, ops[direction]))
			}
		}
		for _, behind := range d.Behind {
			alerts = append(alerts, fmt.Sprintf("! %s has fallen behind: %s", name, behind))
		}
		if d.Lost > 0 {
			alerts = append(alerts, fmt.Sprintf("! %s: the figures leave out %d of its requests, which could not be timed", name, d.Lost))
		}
	}
	if r.Skipped > 0 {
		alerts = append(alerts, fmt.Sprintf("! the kernel hid %d completions, of any disk, from the probe", r.Skipped))
	}
	return append(lines, alerts...)
}

func formatRate(perSecond float64) string {
	switch {
	case perSecond < 10:
		return fmt.Sprintf("%.1f", perSecond)
	case perSecond >= 99999.5:
		return fmt.Sprintf("%.0fk", perSecond/1000)
	}
	return fmt.Sprintf("%.0f", perSecond)
}

// Histograms returns a bar chart of each busy direction of each device.
func (r Report) Histograms() []string {
	const barColumns = 40
	var lines []string
	for _, d := range r.Devices {
		for direction, f := range d.directions {
			if len(f.histogram) == 0 {
				continue
			}
			lines = append(lines, "", fmt.Sprintf("%s, %d %ss", printable.Line(d.Name), f.count, ops[direction]))
			o := octavesOf(f.histogram)
			most, shown := slices.Max(o[:]), uint64(0)
			for i, count := range o {
				if count == 0 && (shown == 0 || shown == f.count) {
					continue
				}
				shown += count
				bar := strings.Repeat("█", int((count*barColumns+most-1)/most))
				lines = append(lines, strings.TrimRight(fmt.Sprintf("  < %6s %10d %s", formatUS(octaveLowUS(i+1)), count, bar), " "))
			}
		}
	}
	return lines
}
