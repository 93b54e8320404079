package admin

import (
	"strings"
	"testing"
)

func TestTheVerdictHasTheSignOfTheSum(t *testing.T) {
	const against = " in 1m40s, against the kernel's cache with the same memory"
	for want, saved := range map[string][2]float64{
		"Helping: saved 38.0s of waiting" + against + " (hdd 40.0s saved, ssd 2.0s added).": {-2, 40},
		"Not helping: added 2m30s of waiting" + against + " (ssd 2m30s added).":             {-150.1, 0.1},
		"Neither helping nor hurting" + against + ".":                                       {0.1, 0},
	} {
		s := Status{UptimeSeconds: 100, Devices: []DeviceStatus{{Name: "ssd", SavedSeconds: saved[0]}, {Name: "hdd", SavedSeconds: saved[1]}}}
		if got := s.Verdict(); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestTheVerdictExplainsASavingAboveTheTimePassed(t *testing.T) {
	s := Status{UptimeSeconds: 16, Devices: []DeviceStatus{{SavedSeconds: 63}}}
	if got := s.Verdict(); !strings.HasSuffix(got, "would have taken that much longer.") {
		t.Errorf("got %q", got)
	}
}

func TestTheVerdictWaitsForAPriceThatCouldTurnIt(t *testing.T) {
	for want, d := range map[string]DeviceStatus{
		"Cannot tell yet": {SavedSeconds: -1, UnpricedReads: 5000},
		"Not helping":     {SavedSeconds: -1, UnpricedReads: 5},
		"Helping":         {SavedSeconds: 1, UnpricedReads: 5000},
	} {
		if got := (Status{UptimeSeconds: 10, Devices: []DeviceStatus{d}}).Verdict(); !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
