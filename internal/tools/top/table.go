package top

import (
	"fmt"
	"strings"

	"github.com/charmbracelet/x/ansi"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

// columns holds the widths that depend on the terminal and the names.
type columns struct{ name, bar, sparkline int }

func (s screen) columns() (c columns) {
	c.name = len("DEVICE")
	for _, d := range s.status.Devices {
		c.name = max(c.name, min(ansi.StringWidth(printable.Line(d.Name)), s.width/6))
	}
	spare := max(0, s.width-ansi.StringWidth(c.heading()))
	c.sparkline = min(spare/3, widestSparkline)
	c.bar = spare - c.sparkline
	return c
}

func (c columns) line(mark, name, state, bar, resident, target, hits, latency, sparkline string) string {
	return fmt.Sprintf("%s%s %s %s %8s %8s %6s %7s %s", mark, fit(name, c.name), fit(state, len("warming")), fit(bar, c.bar),
		resident, target, hits, latency, sparkline)
}

func (c columns) heading() string {
	return c.line(" ", "DEVICE", "STATE", "", "RESIDENT", "TARGET", "HITS", "LATENCY", "")
}

func (s screen) row(c columns, d admin.DeviceStatus, selected bool) string {
	mark := " "
	if selected {
		mark = ">"
	} else if troubled(d) {
		mark = alarming.Render("!")
	}
	style, h := stateStyles[d.State], s.histories[d.Name]
	var gauge string
	if c.bar > 0 {
		gauge = style.Render(bar(d.ResidentBytes, d.TargetBytes, s.status.CacheBytes, c.bar))
	}
	return c.line(mark, bold.Render(printable.Line(d.Name)), style.Render(printable.Line(d.Condition())), gauge,
		size.Format(d.ResidentBytes), size.Format(d.TargetBytes),
		admin.FormatHitRatio(h.hits, h.misses), admin.FormatLatency(d.MeanLatencyUS), sparkline(h.latencies, c.sparkline))
}

// fit cuts or pads text to a number of the terminal's cells.
func fit(text string, width int) string {
	text = ansi.Truncate(text, width, "…")
	return text + strings.Repeat(" ", max(0, width-ansi.StringWidth(text)))
}
