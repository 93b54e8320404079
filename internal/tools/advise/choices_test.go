package advise

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// recording describes one client that reads pages at random from a file on each
// of two file systems, through a kernel's cache that holds the same share of each.
type recording struct {
	layer                 trace.Layer
	points                [2]string
	costs                 [2]time.Duration
	own                   time.Duration // spent on each request, hit or miss
	fileBytes, cacheBytes int64
	requests, lost        int
	// heldBytes, if not 0, is the part of cacheBytes that holds pages that will be read.
	heldBytes int64
	host      trace.Costs
}

func mixedDisks() recording {
	return recording{
		layer: trace.LayerPageCache, points: [2]string{"/fast", "/slow"}, costs: [2]time.Duration{100 * time.Microsecond, 8 * time.Millisecond},
		own: 50 * time.Microsecond, fileBytes: 4 * size.MiB, cacheBytes: 5 * size.MiB, requests: 30_000,
	}
}

func (r recording) write(t *testing.T) string {
	file, err := os.Create(filepath.Join(t.TempDir(), "trace"))
	if err != nil {
		t.Fatal(err)
	}
	w, err := trace.NewWriter(file, trace.Header{Layer: r.layer})
	if err != nil {
		t.Fatal(err)
	}
	// A writer keeps its first error for Close.
	for i, name := range []string{"a", "b"} {
		fs := trace.FileSystem{MountPoint: r.points[i]}
		if r.layer == trace.LayerPageCache {
			fs.CacheBytes = r.cacheBytes
		}
		number, _ := w.Device(name)
		_ = w.FileSystem(number, fs)
	}
	random, now := rand.New(rand.NewPCG(1, 1)), time.Duration(0)
	for i := range r.requests {
		request := trace.Request{Time: now, Device: uint32(i % 2), Offset: 4096 * random.Int64N(r.fileBytes/4096), Length: 4096}
		cost := r.costs[i%2]
		switch {
		case r.layer == trace.LayerBlock:
			request.Latency, now = cost, now+cost
		case random.Int64N(2*r.fileBytes) >= cmp.Or(r.heldBytes, r.cacheBytes):
			now += cost
			_ = w.OriginReads(request.Device, trace.OriginReads{Count: 1, Bytes: 4096, Waited: cost, Cost: cost})
		default:
			_ = w.OriginReads(request.Device, trace.OriginReads{Cost: cost})
		}
		now += r.own
		_ = w.Write(request)
	}
	if err := errors.Join(w.Lost(uint64(r.lost)), w.Costs(r.host), w.Close(), file.Close()); err != nil {
		t.Fatal(err)
	}
	return file.Name()
}

func TestTheBestChoiceForFileSystems(t *testing.T) {
	for _, c := range []struct {
		name          string
		change        func(*recording, *Options)
		best, verdict string
		// speedup is worked out from the miss ratios, in microseconds for a pair of requests.
		speedup float64
	}{
		{"mixed disks", func(*recording, *Options) {}, Steer, "with no more memory", (100 + 8100*3/8.0) / (100 + 100*0.81)},
		{"memory for all", func(_ *recording, o *Options) { o.CacheBytes = 4 * size.MiB }, Memory, "Leave the 4MiB to the kernel", (100 + 8100*3/8.0) / 100},
		{"alike disks", func(r *recording, _ *Options) { r.costs[0] = r.costs[1] }, Nothing, "nothing to steer", 1},
		{"alike disks and an SSD", func(r *recording, o *Options) {
			r.costs[0], o.TierBytes = r.costs[1], size.GiB
			o.Tier = &sim.Tier{CapacityBytes: size.GiB, BlockBytes: 32 * size.KiB, Model: model.SSD()}
		}, Tier, "with a tier", 0},
		{"all cached", func(r *recording, _ *Options) { r.cacheBytes = 64 * size.MiB }, Nothing, "little of their time", 1},
		{"busy programs", func(r *recording, _ *Options) { r.own = 50 * time.Millisecond }, Nothing, "little of their time", 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r, o := mixedDisks(), Options{Overhead: DefaultOverhead}
			c.change(&r, &o)
			a := advised(t, r.write(t), o)
			if a.Best != c.best || a.Doubt != "" || a.Helps != (a.Command != "") || !strings.Contains(a.Verdict, c.verdict) ||
				c.speedup > 0 && !near(a.choice(a.Best).Speedup, c.speedup, 0.25) {
				t.Errorf("want %s at %.1f times, and got: %s\n%+v", c.best, c.speedup, a.Verdict, a.Choices)
			}
			for _, name := range []string{Nothing, Memory, Steer, Serve, Tier} {
				if !(a.choice(name).Speedup > 0) {
					t.Errorf("%s is not compared", name)
				}
			}
			settings, err := config.Parse([]byte(a.Config))
			if err != nil || len(settings.Devices) != 2 || settings.Devices[1].Source != "/slow" {
				t.Errorf("%v:\n%s", err, a.Config)
			}
		})
	}
}

func TestDoubtComesFirst(t *testing.T) {
	for want, change := range map[string]func(*recording){
		"record --page-cache": func(r *recording) { r.layer = trace.LayerBlock },
		"larger --buffer":     func(r *recording) { r.lost = 2 * r.requests },
		"sees only once":      func(r *recording) { r.fileBytes, r.requests = size.GiB, 3000 },
	} {
		r := mixedDisks()
		change(&r)
		a := advised(t, r.write(t), Options{Overhead: DefaultOverhead})
		if !strings.HasPrefix(a.Verdict, "This trace cannot tell: "+a.Doubt) || !strings.Contains(a.Doubt, want) || strings.Contains(a.Config, "/dev/") {
			t.Errorf("%s\n%s", a.Verdict, a.Config)
		}
	}
}

func TestAShellReadsTheCommandsPathsBack(t *testing.T) {
	if _, err := exec.LookPath("bash"); err != nil {
		t.Skip("needs bash")
	}
	r := mixedDisks()
	r.points = [2]string{"/it's $(here), too", "/\x1b[2J\n"}
	command := advised(t, r.write(t), Options{Overhead: DefaultOverhead}).Command
	output, err := exec.Command("bash", "-c", `sudo() { printf '%s\0' "${@:3}"; }; `+command).Output()
	if err != nil || strings.ContainsAny(command, "\x1b\n") {
		t.Fatalf("%q gave %v", command, err)
	}
	for i, word := range strings.Split(strings.TrimSuffix(string(output), "\x00"), "\x00") {
		if d, err := config.ParseDevice(word); err != nil || d.Source != r.points[i] {
			t.Errorf("%q names %q (%v)", word, d.Source, err)
		}
	}
}
