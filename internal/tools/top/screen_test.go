package top

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/charmbracelet/x/ansi"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func statusOf(devices int) admin.Status {
	status := admin.Status{Policy: "auto", CacheBytes: 1 << 30}
	for i := range devices {
		status.Devices = append(status.Devices, admin.DeviceStatus{
			Name: fmt.Sprint("disk", i), State: "cool", Reason: fmt.Sprintf("Reason %d.", i),
			ResidentBytes: 1 << 28, TargetBytes: 1 << 29, Hits: 1, Misses: 3, MeanLatencyUS: 8000,
		})
	}
	return status
}

func expectText(t *testing.T, s screen, wanted ...string) {
	t.Helper()
	text := ansi.Strip(s.render())
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func TestAStandardTerminalShowsEverything(t *testing.T) {
	status := statusOf(3)
	status.Devices[1].Fault = &admin.ActiveFault{Fault: admin.Fault{Stall: true}}
	status.Members = []admin.Member{{Address: "a:1", Self: true}, {Address: "b:1"}, {Address: "c:1", Unresponsive: true}}
	s := screen{width: 80, height: 24}
	s.observe(status)
	expectText(t, s, "Reason 0.", "Reason 2.", "!disk1", "Injected fault", "256MiB   512MiB  25.0%     8ms", "█░", "Peers: c:1 (unresponsive), b:1")
}

func TestItFitsAnyTerminal(t *testing.T) {
	for _, devices := range []int{0, 1, 3, 100} {
		status := statusOf(devices)
		if devices > 0 {
			status.Devices[0].Name = strings.Repeat("漢\x1b]0;x\a\n", 20)
			status.Devices[0].Reason = strings.Repeat("\x1b[2J long ", 50)
		}
		for _, width := range []int{1, 20, 60, 80, 300} {
			for _, height := range []int{1, 4, 24, 100} {
				s := screen{width: width, height: height, pollErr: errors.New("gone\a")}
				s.observe(status)
				text := s.render()
				if strings.Count(text, "\n") >= height || strings.Contains(text, "\a") || strings.Contains(text, "\x1b[2J") {
					t.Fatalf("%d devices at %d×%d:\n%q", devices, width, height, text)
				}
				for line := range strings.Lines(text) {
					if ansi.StringWidth(line) > width {
						t.Fatalf("%q is wider than %d", line, width)
					}
				}
			}
		}
	}
}

func TestEveryDeviceOfManyCanBeReached(t *testing.T) {
	s := screen{width: 80, height: 24}
	s.observe(statusOf(100))
	for i := range 100 {
		expectText(t, s, fmt.Sprintf(">disk%d ", i), fmt.Sprintf("Reason %d.", i), "q quit")
		s.move(1)
	}
	s.observe(statusOf(50))
	expectText(t, s, ">disk49 ")
}

func TestTheHitRatioIsTheLastIntervals(t *testing.T) {
	s := screen{width: 80, height: 24}
	for _, step := range []struct {
		hits, misses uint64
		want         string
	}{{10, 90, " 10.0%"}, {100, 100, " 90.0%"}, {100, 100, " 90.0%"}, {1, 1, " 50.0%"}} {
		status := statusOf(1)
		status.Devices[0].Hits, status.Devices[0].Misses = step.hits, step.misses
		s.observe(status)
		expectText(t, s, step.want)
	}
}

func TestGauges(t *testing.T) {
	for _, c := range [][2]string{
		{bar(2, 5, 10, 10), "██░░░·····"},
		{bar(5, 2, 10, 10), "██▒▒▒·····"},
		{bar(1, 0, 1000, 4), "▒···"},
		{bar(20, 10, 10, 4), "████"},
		{sparkline([]float64{0, 1, 4, 8}, 5), "  ▁▄█"},
		{sparkline([]float64{100, 1, 2}, 2), "▄█"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
