package top

import (
	"fmt"
	"slices"
	"strings"

	"charm.land/lipgloss/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

var (
	plain       = lipgloss.NewStyle()
	bold        = plain.Bold(true)
	faint       = plain.Faint(true)
	alarming    = bold.Foreground(lipgloss.Red)
	stateStyles = map[string]lipgloss.Style{
		"cool":    plain.Foreground(lipgloss.Blue),
		"warming": plain.Foreground(lipgloss.Red),
		"cooling": plain.Foreground(lipgloss.Cyan),
		"warm":    plain.Foreground(lipgloss.Yellow),
	}
)

// screen is everything that the view shows.
type screen struct {
	width, height int
	status        admin.Status
	histories     map[string]history
	// pollErr is why the status is out of date, or nil.
	pollErr  error
	selected int
}

func (s *screen) observe(status admin.Status) {
	histories := map[string]history{}
	for _, d := range status.Devices {
		histories[d.Name] = s.histories[d.Name].with(d)
	}
	s.status, s.histories = status, histories
	s.move(0)
}

func (s *screen) move(rows int) { s.selected = max(0, min(s.selected+rows, len(s.status.Devices)-1)) }

func (s screen) render() string {
	table := s.columns()
	var head []string
	if s.status.Mode != "" { // an older daemon makes no estimate
		head = s.paragraph(strings.TrimSpace(s.status.Verdict()+" "+s.status.Overhead()), "", bold)
	}
	head = append(head, printable.Line(s.status.Summary()))
	if s.pollErr != nil {
		head = append(head, s.paragraph("Out of date: "+s.pollErr.Error(), "", alarming)...)
	}
	head = append(head, "", faint.Render(table.heading()))

	foot := s.peers()
	foot = append(foot, s.paragraph(admin.States, "", faint)...)
	room := max(1, s.height-len(head)-len(foot)-1)
	body, keys := s.everyDevice(table), "q quit"
	if len(body) > room {
		body = s.aroundSelected(table, room)
		keys = fmt.Sprintf("↑↓ %d of %d  q quit", s.selected+1, len(s.status.Devices))
	}
	foot = append(foot, faint.Render("█ resident  ░ still to come  ▒ over target    "+keys))

	lines := slices.Concat(head, body, make([]string, max(0, room-len(body))), foot)
	lines = lines[:min(len(lines), s.height)]
	for i, line := range lines {
		lines[i] = ansi.Truncate(line, s.width, "…")
	}
	return strings.Join(lines, "\n")
}

func (s screen) everyDevice(table columns) (lines []string) {
	if len(s.status.Devices) == 0 {
		return []string{" No devices: add one with `ballast add NAME=SOURCE`."}
	}
	for _, d := range s.status.Devices {
		lines = append(lines, s.row(table, d, false))
		lines = append(lines, s.details(d)...)
		lines = append(lines, "")
	}
	return lines[:len(lines)-1]
}

// aroundSelected gives each device one line, and explains only the selected one.
func (s screen) aroundSelected(table columns, room int) (lines []string) {
	devices := s.status.Devices
	details := s.details(devices[s.selected])
	details = details[:min(len(details), room-1)]
	rows := min(room-len(details), len(devices))
	first := max(0, min(s.selected-rows/2, len(devices)-rows))
	for i := first; i < first+rows; i++ {
		lines = append(lines, s.row(table, devices[i], i == s.selected))
		if i == s.selected {
			lines = append(lines, details...)
		}
	}
	return lines
}

func (s screen) details(d admin.DeviceStatus) (lines []string) {
	const indent = "   "
	for i, note := range d.Notes() {
		style := faint
		if i == 0 && troubled(d) {
			style = alarming
		}
		lines = append(lines, s.paragraph(note, indent, style)...)
	}
	if saving := admin.FormatSaving(d.Saving()); saving != "-" && len(s.status.Devices) > 1 {
		lines = append(lines, indent+"Waiting: "+saving+".")
	}
	if d.WrittenBytes > 0 && d.WriteLatencyUS == 0 {
		lines = append(lines, indent+size.Format(int64(d.WrittenBytes))+" written.")
	} else if d.WrittenBytes > 0 {
		lines = append(lines, fmt.Sprintf("%s%s written; a write takes %s.", indent, size.Format(int64(d.WrittenBytes)), admin.FormatLatency(d.WriteLatencyUS)))
	}
	if d.DirtyBytes > 0 {
		lines = append(lines, indent+size.Format(d.DirtyBytes)+" to write back.")
	}
	if d.PeerReadBytes > 0 {
		lines = append(lines, fmt.Sprintf("%s%s read from peers, %s from the origin.", indent, size.Format(int64(d.PeerReadBytes)), size.Format(int64(d.OriginReadBytes))))
	}
	return append(s.paragraph(d.Reason, indent, plain), lines...)
}

func troubled(d admin.DeviceStatus) bool { return d.Fault != nil || d.ReadErrors+d.WriteErrors > 0 }

func (s screen) peers() []string {
	var unresponsive, alive []string
	for _, m := range s.status.Members {
		if m.Unresponsive {
			unresponsive = append(unresponsive, m.Address+" (unresponsive)")
		} else if !m.Self {
			alive = append(alive, m.Address)
		}
	}
	switch peers := slices.Concat(unresponsive, alive); {
	case len(s.status.Members) == 0:
		return nil
	case len(peers) == 0:
		return []string{"Peers: none yet"}
	default:
		return []string{printable.Line("Peers: " + strings.Join(peers, ", "))}
	}
}

func (s screen) paragraph(text, indent string, style lipgloss.Style) (lines []string) {
	for line := range strings.Lines(ansi.Wrap(printable.Line(text), max(1, s.width-len(indent)), "")) {
		lines = append(lines, indent+style.Render(strings.TrimSuffix(line, "\n")))
	}
	return lines
}
