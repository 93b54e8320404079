package watch

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// phase is some intervals in which a disk's reads all look alike.
type phase struct {
	intervals      int
	count, bytes   uint64
	queue, service time.Duration
}

func TestFallingBehind(t *testing.T) {
	const ms, us = time.Millisecond, time.Microsecond
	usual := phase{5, 100, 4096, 0, 4 * ms}
	for _, c := range []struct {
		name   string
		other  string // the model of a second disk, which keeps the usual pace
		phases []phase
		want   string
	}{
		{"steady", "A", []phase{usual, usual}, ""},
		{"slowed", "B", []phase{usual, {3, 100, 4096, 0, 9 * ms}}, "reads take 9.00ms, 2.2x the 4.00ms it took before"},
		{"slowed for long", "B", []phase{usual, {500, 100, 4096, 0, 9 * ms}}, "it took before"},
		{"slowed, with few requests", "B", []phase{usual, {15, 2, 4096, 0, 9 * ms}}, "it took before"},
		{"a hiccup", "A", []phase{usual, {2, 100, 4096, 0, 90 * ms}}, ""},
		{"recovered", "A", []phase{usual, {5, 100, 4096, 0, 90 * ms}, {1, 100, 4096, 0, 4 * ms}}, ""},
		{"only queued", "A", []phase{usual, {5, 100, 4096, 90 * ms, 4 * ms}}, ""},
		{"larger requests", "A", []phase{usual, {9, 100, 1 << 20, 0, 20 * ms}}, ""},
		{"noise on a fast disk", "B", []phase{{5, 100, 4096, 0, 20 * us}, {5, 100, 4096, 0, 90 * us}}, ""},
		{"always slower than its like", "A", []phase{{9, 100, 4096, 0, 16 * ms}}, "4.0x the 4.00ms of its like"},
		{"slower than another model", "B", []phase{{9, 100, 4096, 0, 16 * ms}}, ""},
	} {
		disk, other := &watched{Device: topology.Device{Kind: "hdd", Model: "A"}}, &watched{Device: topology.Device{Kind: "hdd", Model: c.other}}
		totals := func(p phase) bpf.Totals {
			n := time.Duration(p.count)
			return bpf.Totals{Count: p.count, Bytes: p.count * p.bytes, Queue: n * p.queue, Service: n * p.service}
		}
		for _, p := range c.phases {
			for range p.intervals {
				disk.recent.Reads, other.recent.Reads = totals(p), totals(usual)
				updateTrends([]*watched{disk, other})
			}
		}
		flags := disk.behind()
		if (c.want == "") != (len(flags) == 0) || !strings.Contains(fmt.Sprint(flags), c.want) || len(other.behind()) > 0 {
			t.Errorf("%s: flagged %v and the other %v, want %q", c.name, flags, other.behind(), c.want)
		}
	}
}

// counted is a fake host whose statistics the test writes.
type counted struct {
	topology.Host
	t *testing.T
}

func newCounted(t *testing.T) counted {
	root := t.TempDir()
	must(t, os.Mkdir(filepath.Join(root, "1"), 0o755))
	must(t, os.Symlink("1", filepath.Join(root, "self")))
	return counted{topology.Host{Proc: root, Sys: root}, t}
}

// set gives each path of a disk, and a mount, so many reads of so many milliseconds in all.
func (c counted) set(reads, ms uint64) {
	var disks string
	for _, name := range []string{"nvme0c0n1", "nvme0c1n1"} {
		disks += fmt.Sprintf("0 0 %s %d 0 %d %d 0 0 0 0 0 0 0\n", name, reads, reads*8, uint32(ms))
	}
	must(c.t, os.WriteFile(c.Proc+"/diskstats", []byte(disks), 0o644))
	must(c.t, os.WriteFile(c.Proc+"/1/mountstats", fmt.Appendf(nil, `device filer:/export mounted on /my\040nas with fstype nfs4 statvers=1.1
	opts:	rw,vers=4.1
	age:	100
	bytes:	0 0 0 0 %d 0 0 0
	per-op statistics
	     GETATTR: 999 999 0 0 0 9 9 99 0
	        READ: %d %[2]d 0 0 0 %d 0 %d 0
	       WRITE: 0 0 0 0 0 0 0 0 0

`, reads*4096, reads, ms/4, ms), 0o644))
}

func TestKernelCounters(t *testing.T) {
	host := newCounted(t)
	const nearWrap = 1<<32 - 100
	host.set(1000, nearWrap)
	w, err := New(host.Host, []topology.Device{
		{Name: "nvme0n1", Kind: "nvme", Disks: []string{"nvme0c0n1", "nvme0c1n1"}},
		{Name: "filer:/export\x1b[2J", Kind: "nfs4", Mounts: []string{"/my nas"}},
		{Name: "//share", Kind: "cifs"},
	}, SourceDiskstats)
	must(t, err)
	host.set(1100, nearWrap+400)
	report, err := w.sample()
	must(t, err)

	disk, nas := report.Devices[0], report.Devices[1]
	if disk.LatencySource != SourceDiskstats || disk.Reads != 200 || disk.ReadBytes != 200*4096 || disk.ReadMeanUS != 4000 || disk.ReadP99US != nil || disk.ReadQueueUS != nil {
		t.Errorf("the disk: %+v", disk)
	}
	if nas.LatencySource != SourceMountstats || nas.Reads != 100 || nas.ReadMeanUS != 4000 || *nas.ReadQueueUS != 1000 || nas.ReadP99US != nil {
		t.Errorf("the mount: %+v", nas)
	}
	if notes := strings.Join(report.Notes, "\n"); !strings.Contains(notes, "using mountstats") || !strings.Contains(notes, "leaving out //share") {
		t.Errorf("the notes: %s", notes)
	}
	if table := strings.Join(report.Table(), "\n"); strings.Contains(table, "\x1b") || strings.Count(table, "4.00ms") != 2 {
		t.Errorf("the table: %q", table)
	}
	profile := w.Profile()
	if _, err := profile.Model(); err != nil || profile.Reads.MeanUS != 4000 {
		t.Errorf("the profile: %+v (%v)", profile, err)
	}

	host.set(5, 5) // as when a disk is replaced
	if report, err = w.sample(); err != nil || report.Devices[0].Reads != 0 {
		t.Errorf("after the counters fell: %+v (%v)", report.Devices[0], err)
	}
}

func TestChannelsIgnoreIdleTime(t *testing.T) {
	var load concurrency
	load.add(4*time.Second, time.Second)
	for range 100 {
		load.add(0, time.Second)
	}
	if got := load.channels(); got != 4 {
		t.Errorf("%d channels, want 4", got)
	}
}

func TestLatenciesFitTheirColumn(t *testing.T) {
	for us, want := range map[float64]string{0: "0", 3.14: "3.1µs", 99.96: "100µs", 999.6: "1.00ms", 12345: "12.3ms", 30e6: "30.0s"} {
		if got := formatUS(us); got != want || utf8.RuneCountInString(got) > 6 {
			t.Errorf("formatUS(%v) = %s, want %s", us, got, want)
		}
	}
}

func TestScreenReplacesFramesCutToFit(t *testing.T) {
	var out strings.Builder
	screen := &Screen{out: &out, size: func() (int, int, error) { return 6, 4, nil }}
	must(t, screen.Draw([]string{"µµµµµµµµ", "b", "c", "d", "e"}))
	must(t, screen.Finish([]string{"the end"}))
	if want := "µµµµµµ\nb\n3 more\n\r\x1b[3A\x1b[Jthe end\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
