package admin

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// Verdict says in a sentence whether Ballast has helped since it started.
func (s Status) Verdict() string {
	const mostNamed = 4
	// Less than this is lost in the estimate's error.
	least := max(0.05, 0.002*s.UptimeSeconds)
	var total float64
	var parts []string
	devices := slices.Clone(s.Devices)
	slices.SortStableFunc(devices, func(a, b DeviceStatus) int { return cmp.Compare(math.Abs(b.Saving()), math.Abs(a.Saving())) })
	for _, d := range devices {
		if total += d.Saving(); math.Abs(d.Saving()) >= least && len(parts) < mostNamed {
			parts = append(parts, d.Name+" "+FormatSaving(d.Saving()))
		}
	}
	saved, added, neither := "Helping: saved %s of waiting", "Not helping: added %s of waiting", "Neither helping nor hurting"
	if s.DryRun {
		saved, added, neither = "Steering would have saved %s of waiting", "Steering would have added %s of waiting", "Steering would have made no difference"
	}
	answer := neither
	if total >= least {
		answer = fmt.Sprintf(saved, formatSeconds(total))
	} else if total <= -least {
		answer = fmt.Sprintf(added, formatSeconds(-total))
	}
	answer += " in " + formatSeconds(s.UptimeSeconds) + ", against the kernel's cache with the same memory"
	if len(parts) > 0 && len(s.Devices) > 1 {
		answer += " (" + strings.Join(parts, ", ") + ")"
	}
	return answer + "."
}

// Saving returns the seconds of waiting that were saved, or that a dry run would have.
func (d DeviceStatus) Saving() float64 {
	if d.Steering != nil {
		return d.SavedSeconds + d.Steering.WouldSaveSeconds
	}
	return d.SavedSeconds
}

// FormatSaving prints waiting that was saved, or if negative added.
func FormatSaving(seconds float64) string {
	switch {
	case math.Abs(seconds) < 0.05:
		return "-"
	case seconds < 0:
		return formatSeconds(-seconds) + " added"
	}
	return formatSeconds(seconds) + " saved"
}

func formatSeconds(seconds float64) string {
	if seconds < 100 {
		return fmt.Sprintf("%.1fs", seconds)
	}
	return (time.Duration(seconds) * time.Second).String()
}

// States explains the states that the devices are in.
func (s Status) States() string {
	var parts []string
	for _, state := range [][2]string{
		{"cool", "can spare memory"},
		{"warming", "needs memory more and more"},
		{"warm", "needs memory steadily"},
		{"cooling", "needs memory less and less"},
	} {
		if slices.ContainsFunc(s.Devices, func(d DeviceStatus) bool { return d.Condition() == state[0] }) {
			parts = append(parts, fmt.Sprintf("A %s device %s.", state[0], state[1]))
		}
	}
	return strings.Join(parts, " ")
}

// DemandHits is the hits for which no page had to be read, not even ahead of time.
func (d DeviceStatus) DemandHits() (hits, misses uint64) {
	ahead := min(d.ReadAheadHits, d.Hits)
	return d.Hits - ahead, d.Misses + ahead
}
