package steer

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/steer/memory"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/trace"
	"github.com/ballastcache/ballast/internal/trace/record"
)

// measureCosts ends a recording. It unloads the probes, to find what they have added
// to each read, and then tries out the mount.
func (r *Recorder) measureCosts() (costs trace.Costs) {
	const program = "/proc/self/exe" // An upgrade may have replaced the file during the recording.
	costs.RecorderBytes = r.takenFromCache()
	costs.Probe = r.measureProbes(program)
	costs.Mount, r.Unmeasured = record.MeasureMount(program, time.Since(r.start))
	return costs
}

// takenFromCache returns the memory of this process and of its probe's buffer.
func (r *Recorder) takenFromCache() int64 { return memory.HeldBy(os.Getpid()) + r.bufferBytes }

// measureProbes times the reads of a file while it is recorded, and again after Close.
func (r *Recorder) measureProbes(path string) time.Duration {
	defer r.Close()
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || r.probe.Watch(unix.Major(stat.Dev)<<20|unix.Minor(stat.Dev), false) != nil {
		return 0
	}
	page := make([]byte, pageBytes)
	timeReads := func() time.Duration {
		took, _ := record.TimeCalls(30*time.Millisecond, func(i int) error { // A failure gives 0.
			_, err := unix.Pread(fd, page, int64(i%16)*2*pageBytes)
			return err
		})
		return took
	}
	timed := make(chan time.Duration, 1)
	go func() { timed <- timeReads() }()
	for len(timed) == 0 && r.probe.Wait(time.Now().Add(5*time.Millisecond)) == nil {
		r.probe.Drain(func(*pagecache.Event) {})
	}
	recorded := <-timed
	_ = r.Close() // The caller's own Close returns the error.
	if bare := timeReads(); bare > 0 {
		return max(recorded-bare, 0)
	}
	return 0
}
