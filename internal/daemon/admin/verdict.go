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
	const mostNamed, slowRead = 4, 10 * time.Millisecond
	least := s.leastSeconds()
	var total float64
	var unpriced uint64
	var parts []string
	devices := slices.Clone(s.Devices)
	slices.SortStableFunc(devices, func(a, b DeviceStatus) int { return cmp.Compare(math.Abs(b.Saving()), math.Abs(a.Saving())) })
	for _, d := range devices {
		unpriced += d.UnpricedReads
		if total += d.Saving(); math.Abs(d.Saving()) >= least && len(parts) < mostNamed {
			parts = append(parts, d.Name+" "+FormatSaving(d.Saving()))
		}
	}
	// The unpriced reads leave the answer open if a hard disk's would turn it.
	if total < least && total+float64(unpriced)*slowRead.Seconds() >= least {
		return fmt.Sprintf("Cannot tell yet: about %d reads were spared their source, but no read of it has been timed.", unpriced)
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
	if total > s.UptimeSeconds {
		answer += ". All the reads of all programs would have taken that much longer"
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

// States explains [DeviceStatus.State] to a newcomer.
const States = "A cool device has no claim to more memory. The others have one, " +
	"which is rising (warming), steady (warm) or falling (cooling)."

// Trips sums the devices' trips to the daemon, and the time that they lost.
func (s Status) Trips() (trips uint64, seconds float64) {
	for _, d := range s.Devices {
		trips, seconds = trips+d.Trips, seconds+d.OverheadSeconds
	}
	return trips, seconds
}

// Overhead says what the trips to the daemon have cost, or is empty if that is next to nothing.
func (s Status) Overhead() string {
	trips, seconds := s.Trips()
	if trips == 0 || seconds < s.leastSeconds() {
		return ""
	}
	return fmt.Sprintf("That counts %s lost in %d trips to the daemon, %s each.", formatSeconds(seconds), trips, FormatLatency(seconds*1e6/float64(trips)))
}

// leastSeconds is the least waiting that is not lost in the estimate's error.
func (s Status) leastSeconds() float64 { return max(0.05, 0.002*s.UptimeSeconds) }

// DemandHits is the hits for which no page had to be read, not even ahead of time.
func (d DeviceStatus) DemandHits() (hits, misses uint64) {
	ahead := min(d.ReadAheadHits, d.Hits)
	return d.Hits - ahead, d.Misses + ahead
}
