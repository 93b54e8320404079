package bench

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/advise"
)

// client runs a workload for a time, and gives its operations a second.
type client func(time.Duration) float64

// trial is one client's workload, which runs with the kernel alone and then with Ballast.
type trial struct {
	alone client
	// start starts the daemon, and gives the same client under it.
	start func(advise.Choice) (*testenv.Daemon, client)
	// The workload warms up for warmUp each time, and is recorded for recorded.
	warmUp, recorded time.Duration
	// The two take turns, since the host's speed drifts, unless a cache is slow to settle.
	turns  int
	advice adviceFor
}

// verdictWindow is how long each of the two is measured for.
const verdictWindow = 5 * time.Second

func (c client) inside(group *testenv.Cgroup) client {
	return func(duration time.Duration) (rate float64) {
		group.Inside(func() { rate = c(duration) })
		return rate
	}
}

func stepping(step func()) client {
	return func(duration time.Duration) float64 { return callRate(duration, step) }
}

var trials = []struct {
	name    string
	prepare func(*testing.B) trial
}{
	{"gain/serve-three-disks", servedDisksTrial},
	{"gain/steer-postgres", steeredPostgresTrial},
	{"loss/serve-git", gitTrial},
	{"loss/serve-hits", func(b *testing.B) trial { return hitsTrial(b, advise.NoKernelCache) }},
	{"even/serve-hits", func(b *testing.B) trial { return hitsTrial(b, advise.Serve) }},
	{"even/steer-spare-memory", spareMemoryTrial},
}

// BenchmarkVerdict holds what `ballast status` and `ballast advise` say against a
// measurement. A speed-up is the time that some work takes without Ballast, over the time
// that it takes with it. Advise predicts that. Status gives the difference of the two
// times, which is reported for five seconds of work, and as the speed-up that it implies.
//
// Run one trial with -bench Verdict/loss/serve-git. With -artifacts its recording is kept.
func BenchmarkVerdict(b *testing.B) {
	for _, t := range trials {
		b.Run(t.name, func(b *testing.B) {
			t := t.prepare(b)
			t.alone(min(t.warmUp, 10*time.Second))
			measured, advised, claimed := t.compare(b)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(measured, "measured")
			b.ReportMetric(advised, "advise")
			b.ReportMetric(claimed, "status")
			b.ReportMetric((measured-1)*verdictWindow.Seconds(), "measured-saved-s")
			b.ReportMetric((claimed-1)*verdictWindow.Seconds(), "status-saved-s")
		})
	}
}

// compare returns the measured speed-up, the one that advise predicts, and the one that status implies.
func (t trial) compare(b *testing.B) (measured, advised, claimed float64) {
	var daemon *testenv.Daemon
	var run client
	var choice advise.Choice
	savedSoFar := func() (seconds float64) {
		for _, device := range daemon.Status().Devices {
			seconds += device.SavedSeconds
		}
		return seconds
	}
	var alone, with, saved, took float64
	for turn := 1; turn <= t.turns; turn++ {
		length := verdictWindow / time.Duration(t.turns)
		alone += t.alone(length) / float64(t.turns)
		if turn == t.turns {
			t.advice.logCache(b, "alone", alone)
		}
		if turn == 1 { // Not earlier, since the recorder takes memory from the kernel's cache.
			choice = t.advice.ask(b, t.alone, t.recorded)
		}
		if daemon == nil {
			daemon, run = t.start(choice)
			run(t.warmUp)
		}
		before := savedSoFar()
		began := time.Now()
		with += run(length) / float64(t.turns)
		took += time.Since(began).Seconds()
		saved += savedSoFar() - before
		if turn < t.turns && t.advice.choice == advise.Steer { // It would steer the kernel's turn too.
			if err := daemon.Stop(); err != nil {
				b.Fatal(err)
			}
			daemon = nil
		}
	}
	if t.advice.logCache(b, "with Ballast", with); testing.Verbose() {
		b.Log("\n" + daemon.Run("status"))
	}
	return with / alone, choice.Speedup, 1 + saved/took
}

// openRandom opens files for reads at random places.
func openRandom(b *testing.B, paths ...string) (files []io.ReaderAt) {
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { file.Close() })
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM) // It is only advice.
		files = append(files, file)
	}
	return files
}

func servedDisksTrial(b *testing.B) trial {
	disks, group := newSteeredDisks(b, loopNames, loopDelays), testenv.MemoryCgroup(b, (loopCache+daemonOverhead)*103/100)
	return trial{client(disks.run).inside(group), func(advised advise.Choice) (*testenv.Daemon, client) {
		point := testenv.MountPoint(b)
		var paths []string
		for i, file := range disks.files {
			testenv.Evict(b, file.Paths...)
			name, _ := filepath.Rel(disks.systems[i].Dir, file.Paths[0]) // It is inside.
			paths = append(paths, filepath.Join(point, loopNames[i], name))
		}
		words := strings.Fields(advised.Command)
		daemon := testenv.ServeIn(b, group, append([]string{"--cache", words[slices.Index(words, "--cache")+1], "--mount", point}, disks.devices...)...)
		return daemon, client(loopClient(b, openRandom(b, paths...))).inside(group)
	}, 25 * time.Second, 25 * time.Second, 1, adviceFor{advise.Serve, group, disks.systems}}
}

func steeredPostgresTrial(b *testing.B) trial {
	d := newTwoDatabases(b)
	run := stepping(d.alternate())
	return trial{run, func(advise.Choice) (*testenv.Daemon, client) { return d.steer().Daemon, run }, 20 * time.Second, 40 * time.Second, 1,
		adviceFor{advise.Steer, d.group, []*testenv.FileSystem{d.slow, d.fast}}}
}

// mountedTrial runs the client that in makes for a directory, on fs and through a mount of it.
func mountedTrial(b *testing.B, fs *testenv.FileSystem, choice string, in func(dir string) client) trial {
	source, options := fs.Dir, ""
	if choice == advise.NoKernelCache {
		options = ",nokernelcache"
	}
	return trial{in(source), func(advise.Choice) (*testenv.Daemon, client) {
		point := testenv.MountPoint(b)
		daemon := testenv.Serve(b, "--cache", "256MiB", "--mount", point, "dir="+source+options)
		return daemon, in(point + "/dir")
	}, time.Second, 2 * time.Second, 10, adviceFor{choice, nil, []*testenv.FileSystem{fs}}}
}

func gitTrial(b *testing.B) trial {
	testenv.NeedTools(b, "git", "go")
	fs := testenv.FastFileSystem(b, "ext4", size.GiB)
	testenv.Run(b, "sh", "-ec", `cp -R "$(go env GOROOT)/src/go" "$0"; chmod -R u+w "$0"; git init -q "$0"; git -C "$0" add -A; sync -f "$0"`, fs.Dir)
	return mountedTrial(b, fs, advise.Serve, func(dir string) client {
		return stepping(func() { testenv.Run(b, "git", "-C", dir, "grep", "--threads=1", "--count", "package") })
	})
}

func hitsTrial(b *testing.B, choice string) trial {
	fs := testenv.FastFileSystem(b, "ext4", size.GiB)
	name, _ := filepath.Rel(fs.Dir, testenv.WriteDataSet(b, fs.Dir, 1, loopBytes).Paths[0]) // It is inside.
	return mountedTrial(b, fs, choice, func(dir string) client {
		file, page, random := openRandom(b, filepath.Join(dir, name))[0], make([]byte, 4*size.KiB), rand.New(rand.NewPCG(1, 2))
		if _, err := io.Copy(io.Discard, io.NewSectionReader(file, 0, loopBytes)); err != nil {
			b.Fatal(err)
		}
		return stepping(func() {
			if _, err := file.ReadAt(page, random.Int64N(loopBytes)&^int64(len(page)-1)); err != nil {
				b.Fatal(err)
			}
		})
	})
}

func spareMemoryTrial(b *testing.B) trial {
	disks, group := newSteeredDisks(b, loopNames[:2], loopDelays[:2]), testenv.MemoryCgroup(b, 4*loopBytes)
	for _, file := range disks.files {
		group.Inside(file.ReadAll)
	}
	run := client(disks.run).inside(group)
	return trial{run, func(advise.Choice) (*testenv.Daemon, client) {
		return startSteering(b, group, disks.devices...).Daemon, run
	}, time.Second, 2 * time.Second, 5,
		adviceFor{advise.Steer, group, disks.systems}}
}
