package advise

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// Tables and charts show at most this many devices, those with the most waiting.
	tableDevices = 20
	chartDevices = 8
	textWidth    = 88
)

var setupLabels = map[string]string{
	Direct:  "the bare devices",
	Kernel:  "the kernel's cache, as LRU",
	LRU:     "Ballast, lru",
	Auto:    "Ballast, auto",
	Pinned:  "Ballast, pinned to the best split",
	Current: "the daemon as it is set now",
}

var choiceLabels = map[string]string{
	Nothing:       "doing nothing",
	Memory:        "the kernel's cache alone",
	Steer:         "ballast steer",
	Serve:         "ballast serve",
	NoKernelCache: "ballast serve with nokernelcache",
	Tier:          "ballast serve with a tier",
}

func (a Advice) choiceTable() report.Table {
	table := report.Table{Title: "The choices", Columns: []string{"choice", "more memory", "on an SSD", "× the present speed"}}
	ifAny := func(bytes int64) any {
		if bytes == 0 {
			return nil
		}
		return size.Bytes(bytes)
	}
	for _, c := range a.Choices {
		table.Add(choiceLabels[c.Name], ifAny(c.ExtraBytes), ifAny(c.TierBytes), c.Speedup)
	}
	return table
}

func (a Advice) configTitle() string {
	if a.Best == Steer {
		return configFile + ", for ballast steer --config"
	}
	return configFile + ", for ballast serve --config"
}

// WriteText writes the advice for a terminal.
func (a Advice) WriteText(w io.Writer) error {
	var text strings.Builder
	text.WriteString(wrap(a.Verdict, "") + wrap(a.enoughText(), ""))
	if strings.HasSuffix(a.Command, " "+configFile) {
		text.WriteString("Save the config at the end as " + configFile + ", and start the daemon again:\n")
	}
	if a.Command != "" {
		text.WriteString("\n    " + a.Command + "\n")
	}
	tables := []report.Table{a.choiceTable(), a.setupTable(), a.deviceTable(), a.curveTable(), a.sizeTable()}
	if a.onFileSystems {
		// The others are about clients of serve that never pause.
		tables = []report.Table{a.choiceTable(), a.deviceTable(), a.curveTable()}
	}
	for _, table := range tables {
		text.WriteString("\n")
		if err := table.WriteText(&text); err != nil {
			return err
		}
	}
	if len(a.Notes) > 0 {
		text.WriteString("\nNotes\n")
	}
	for _, note := range a.Notes {
		text.WriteString(wrap("- "+note, "  "))
	}
	if a.Helps {
		text.WriteString("\n# " + a.configTitle() + "\n" + a.Config)
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// wrap folds a paragraph, and indents all of its lines but the first.
func wrap(paragraph, indent string) string {
	var text, line string
	for _, word := range strings.Fields(printable.Line(paragraph)) {
		switch {
		case line == "":
			line = word
		case utf8.RuneCountInString(line+word) >= textWidth:
			text, line = text+line+"\n", indent+word
		default:
			line += " " + word
		}
	}
	return text + line + "\n"
}

func (a Advice) enoughText() string {
	return fmt.Sprintf("Beyond %s, more memory buys little.", size.Format(a.EnoughBytes))
}

func microseconds(us float64) time.Duration { return time.Duration(us * 1e3) }

func (a Advice) setupTable() report.Table {
	clients := "1 client"
	if a.Clients > 1 {
		clients = fmt.Sprint(a.Clients, " clients")
	}
	table := report.Table{
		Title:   fmt.Sprintf("With %s of cache and %s", size.Format(a.CacheBytes), clients),
		Columns: []string{"setup", "MiB/s", "requests/s", "mean latency", "× lru"},
	}
	for _, s := range a.Setups {
		table.Add(setupLabels[s.Name], s.ThroughputMBs, s.RequestsPerSecond, microseconds(s.MeanLatencyUS), s.over(a.setup(LRU)))
	}
	return table
}

// shown returns up to most devices, those with the most waiting, in their usual
// order. If it leaves any out, rest is a note for the title.
func (a Advice) shown(most int) (devices []Device, rest string) {
	if len(a.Devices) <= most {
		return a.Devices, ""
	}
	waited := func(d Device) float64 { return float64(d.Reads) * d.ReadLatencyUS }
	top := slices.SortedStableFunc(slices.Values(a.Devices), func(x, y Device) int { return cmp.Compare(waited(y), waited(x)) })[:most]
	for _, d := range a.Devices {
		if slices.ContainsFunc(top, func(t Device) bool { return t.Name == d.Name }) {
			devices = append(devices, d)
		}
	}
	return devices, fmt.Sprintf(" (the busiest %d of %d devices)", most, len(a.Devices))
}

func (a Advice) deviceTable() report.Table {
	devices, rest := a.shown(tableDevices)
	table := report.Table{
		Title:   "The best split" + rest,
		Columns: []string{"device", "reads", "writes", "a read takes", "at once", "data seen", "best size", "misses then"},
	}
	for _, d := range devices {
		table.Add(d.Name, d.Reads, d.Writes, microseconds(d.ReadLatencyUS), d.Channels, size.Bytes(d.WorkingSetBytes), size.Bytes(d.BestBytes), d.percent(d.MissRatio))
	}
	return table
}

// percent returns a table's cell for a miss ratio, which is empty if the device
// had no reads.
func (d Device) percent(missRatio float64) any {
	if d.Reads == 0 {
		return nil
	}
	return report.Percent(missRatio)
}

func (d Device) missRatioAt(bytes float64) float64 {
	var c curve
	for _, p := range d.MissCurve {
		c = append(c, point{float64(p.Bytes), p.MissRatio})
	}
	return c.at(bytes)
}

// curveEnd is a power of two beyond which none of the devices' curves falls much.
func (a Advice) curveEnd(devices []Device) int64 {
	const negligible = 0.01
	end := roundUp(0) * a.Trace.PageBytes
	for _, d := range devices {
		for d.missRatioAt(float64(end)) > d.MissCurve[len(d.MissCurve)-1].MissRatio+negligible {
			end *= 2
		}
	}
	return end
}

func (a Advice) curveTable() report.Table {
	const halvings = 6
	devices, rest := a.shown(tableDevices)
	table, end := report.Table{Title: "Reads that miss, by the device's own cache" + rest, Columns: []string{"device"}}, a.curveEnd(devices)
	for shift := halvings; shift >= 0; shift-- {
		table.Columns = append(table.Columns, size.Format(end>>shift))
	}
	for _, d := range devices {
		row := []any{d.Name}
		for shift := halvings; shift >= 0; shift-- {
			row = append(row, d.percent(d.missRatioAt(float64(end>>shift))))
		}
		table.Add(row...)
	}
	return table
}

func (a Advice) sizeTable() report.Table {
	table := report.Table{Title: "Other sizes", Columns: []string{"cache", "lru MiB/s", "auto MiB/s", "× lru", "from"}}
	for _, s := range a.Sizes {
		from := "replay"
		if s.Extrapolated {
			from = "curves"
		}
		table.Add(size.Bytes(s.CacheBytes), s.LRU.ThroughputMBs, s.Auto.ThroughputMBs, s.Auto.over(s.LRU), from)
	}
	return table
}

// Page lays out the advice with charts. command is shown for running it again.
func (a Advice) Page(command string) report.Page {
	page := report.Page{
		Title: "Ballast advice", Subtitle: a.Verdict + " " + a.enoughText(),
		Facts: []report.Fact{
			{Label: "Cache", Value: size.Bytes(a.CacheBytes)},
			{Label: "Throughput", Value: report.Format(a.ThroughputMBs) + " MiB/s"},
			{Label: "Over LRU", Value: times(a.GainOverLRU)},
			{Label: "Over the bare devices", Value: times(a.over(a.setup(Direct)))},
			{Label: "Enough memory", Value: size.Bytes(a.EnoughBytes)},
			{Label: "Requests traced", Value: a.Trace.Requests},
		},
		Sections: []report.Section{
			{Title: "What to expect", Charts: []report.Chart{a.setupChart(), a.sizeChart()}, Tables: []report.Table{a.choiceTable(), a.setupTable(), a.sizeTable()}},
			{Title: "Devices", Charts: a.deviceCharts(), Tables: []report.Table{a.deviceTable()}},
		},
	}
	if a.onFileSystems {
		page.Facts = []report.Fact{{Label: "Best choice", Value: choiceLabels[a.Best]}, {Label: "Speed-up", Value: times(a.choice(a.Best).Speedup)}, page.Facts[4], page.Facts[5]}
		page.Sections[0] = report.Section{Title: "What to expect", Tables: []report.Table{a.choiceTable()}}
	}
	if len(a.Notes) > 0 {
		page.Sections = append(page.Sections, report.Section{Title: "Notes", Notes: a.Notes})
	}
	if a.Helps {
		page.Sections = append(page.Sections, report.Section{Title: "What to run", Code: a.Command}, report.Section{Title: a.configTitle(), Code: a.Config})
	}
	page.Sections = append(page.Sections, report.Section{Title: "Command", Code: command})
	return page
}

func (a Advice) setupChart() report.Chart {
	chart := report.Chart{Title: "Throughput with " + size.Format(a.CacheBytes), YLabel: "MiB/s", Series: make([]report.Series, 1)}
	for _, s := range a.Setups {
		chart.Categories, chart.Series[0].Y = append(chart.Categories, setupLabels[s.Name]), append(chart.Series[0].Y, s.ThroughputMBs)
	}
	return chart
}

func (a Advice) sizeChart() report.Chart {
	auto, lru := report.Series{Name: Auto}, report.Series{Name: LRU}
	for _, s := range a.Sizes {
		auto.X, auto.Y, lru.Y = append(auto.X, float64(s.CacheBytes)), append(auto.Y, s.Auto.ThroughputMBs), append(lru.Y, s.LRU.ThroughputMBs)
	}
	lru.X = auto.X
	return report.Chart{Title: "Throughput by cache size", XLabel: "cache", YLabel: "MiB/s", LogX: true, LogY: true, XBytes: true, Series: []report.Series{auto, lru}}
}

func (a Advice) deviceCharts() []report.Chart {
	const points = 128
	devices, rest := a.shown(chartDevices)
	curves := report.Chart{Title: "Miss curves" + rest, XLabel: "the device's own cache", YLabel: "% of pages read", XBytes: true}
	split := report.Chart{Title: "The best split" + rest, YBytes: true, Series: []report.Series{{Name: "best size"}, {Name: "data seen"}}}
	end := float64(a.curveEnd(devices))
	for _, d := range devices {
		line := report.Series{Name: d.Name}
		for i := range points + 1 {
			bytes := end * float64(i) / points
			line.X, line.Y = append(line.X, bytes), append(line.Y, 100*d.missRatioAt(bytes))
		}
		if d.Reads > 0 {
			curves.Series = append(curves.Series, line)
		}
		split.Categories = append(split.Categories, d.Name)
		split.Series[0].Y, split.Series[1].Y = append(split.Series[0].Y, float64(d.BestBytes)), append(split.Series[1].Y, float64(d.WorkingSetBytes))
	}
	return []report.Chart{curves, split}
}
