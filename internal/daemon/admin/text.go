package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

// Summary describes the cache in one line.
func (s Status) Summary() string {
	var resident int64
	for _, d := range s.Devices {
		resident += d.ResidentBytes
	}
	summary := fmt.Sprintf("%s of %s in use, policy %s, epoch %d (W=%d T=%.3g I=%d)",
		size.Format(resident), size.Format(s.CacheBytes), s.Policy, s.Epochs, s.Window, s.Threshold, s.Increment)
	if s.DryRun {
		summary += ", dry run"
	} else if s.Mode == ModeSteer {
		summary += ", steering the kernel's cache"
	}
	if len(s.Members) > 0 {
		summary += fmt.Sprintf(", cluster of %d", len(s.Members))
	}
	return summary
}

// Notes says in sentences what is out of the ordinary, most urgent first.
func (d DeviceStatus) Notes() (notes []string) {
	notes = append(notes, d.faultNotes()...)
	for _, problem := range d.Problems {
		notes = append(notes, fmt.Sprintf("%s: %s.", strings.ToUpper(d.Health), problem))
	}
	if d.LastError != "" && !slices.Contains(d.Problems, d.LastError) {
		notes = append(notes, fmt.Sprintf("%v ago: %s.", time.Duration(d.LastErrorAgeSeconds)*time.Second, d.LastError))
	}
	if d.SourceSizeBytes > 0 {
		notes = append(notes, fmt.Sprintf("Its source has grown from %d to %d bytes: `ballast reload` serves the new size.", d.SizeBytes, d.SourceSizeBytes))
	}
	if d.ReadErrors+d.WriteErrors > 0 {
		notes = append(notes, fmt.Sprintf("Has failed %d reads and %d writes.", d.ReadErrors, d.WriteErrors))
	}
	if d.PinnedBytes > 0 {
		notes = append(notes, fmt.Sprintf("Has %s pinned.", size.Format(d.PinnedBytes)))
	}
	if d.Steering != nil && d.Steering.Note != "" {
		notes = append(notes, d.Steering.Note)
	}
	if d.TierNote != "" {
		notes = append(notes, d.TierNote)
	}
	if d.LatencyNote != "" {
		notes = append(notes, fmt.Sprintf("Priced by the cache's own timing: %s.", d.LatencyNote))
	}
	return notes
}

// FormatHitRatio prints a percentage, or a dash before the first read.
func FormatHitRatio(hits, misses uint64) string {
	if hits+misses == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(hits)/float64(hits+misses))
}

// FormatLatency prints microseconds, or a dash for a latency not yet measured.
func FormatLatency(us float64) string {
	switch {
	case us <= 0:
		return "-"
	case us < 999.5:
		return fmt.Sprintf("%.0fµs", us)
	case us < 999.5e3:
		return fmt.Sprintf("%.3gms", us/1e3)
	}
	return fmt.Sprintf("%.1fs", us/1e6)
}

// Condition returns the partition's state, or the source's health if that is not "ok".
func (d DeviceStatus) Condition() string {
	if d.Health == "" || d.Health == "ok" {
		return d.State
	}
	return d.Health
}
