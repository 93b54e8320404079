package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// steered is a daemon at work on a contest, which the tests of harm share.
type steered struct {
	*testenv.Contest
	daemon *testenv.Daemon
	slow   *testenv.FileSystem
}

// TestSteerDoesNoHarm checks each promise both for the slow device, whose pages
// the daemon keeps, and for the fast one, whose files it opens to drop their pages.
func TestSteerDoesNoHarm(t *testing.T) {
	contest, slow := newContest(t)
	s := steered{contest, contest.Steer("slow=" + slow.Dir), slow}
	t.Run("it writes nothing and reads nothing", s.testNoIO)
	t.Run("it breaks no lease", s.testLease)
	t.Run("it refuses no lease", s.testLeasesInQuickSuccession)
	t.Run("freed space is free", s.testFreedSpace)
	t.Run("it causes no OOM kill", func(t *testing.T) { s.For(t).WantNoOOM(s.daemon, slow) })
	t.Run("umount releases the file system", s.testUnmount)
	t.Run("kill -9 leaves nothing", s.testKill)
}

func (s steered) fileSystems() []*testenv.FileSystem { return []*testenv.FileSystem{s.slow, s.Fast} }

func (s steered) sync(t *testing.T) { testenv.Run(t, "sync", "--file-system", s.slow.Dir, s.Fast.Dir) }

// play runs rounds until the daemon has dropped pages and kept the hot ones.
func (s steered) play(t *testing.T) {
	t.Helper()
	before := s.daemon.Device("fast").Steering.DroppedBytes
	testenv.Eventually(t, "pages to be dropped", func() bool {
		s.For(t).AwaitKept(s.daemon)
		return s.daemon.Device("fast").Steering.DroppedBytes > before
	})
}

// times returns the three times of every file and directory.
func (s steered) times(t *testing.T) map[string][3]unix.Timespec {
	times := map[string][3]unix.Timespec{}
	stat := func(path string, _ fs.DirEntry, err error) error {
		var info unix.Stat_t
		err = errors.Join(err, unix.Lstat(path, &info))
		times[path] = [3]unix.Timespec{info.Atim, info.Mtim, info.Ctim}
		return err
	}
	if err := errors.Join(filepath.WalkDir(s.slow.Dir, stat), filepath.WalkDir(s.Fast.Dir, stat)); err != nil {
		t.Fatal(err)
	}
	return times
}

func (s steered) testNoIO(t *testing.T) {
	tree := testenv.WriteDataSet(t, s.Fast.Dir+"/tree", 100, 32*size.KiB)
	bytesWritten := func() string {
		return regexp.MustCompile(`write_bytes: \d+`).FindString(string(testenv.ReadFile(t, fmt.Sprintf("/proc/%d/io", s.daemon.PID()))))
	}
	written := bytesWritten() // It has made its admin socket.
	s.times(t)                // The first listing of a directory sets its atime.
	times := s.times(t)
	s.play(t)
	s.Group.Inside(tree.ReadAll)

	// No program uses the disks now, but the daemon has to drop pages of both.
	requests := func() (counts [2][2]int64) {
		for i, fs := range s.fileSystems() {
			counts[i][0], counts[i][1] = fs.Requests()
		}
		return counts
	}
	s.sync(t)
	before := requests()
	s.daemon.Run("set", "slow", "fast", "--max", "64KiB")
	defer s.daemon.Run("set", "slow", "fast", "--max", "0")
	s.daemon.Await("the pages to go", func() bool {
		return s.daemon.Device("slow").ResidentBytes+s.daemon.Device("fast").ResidentBytes < size.MiB
	})
	if after := requests(); after != before {
		t.Errorf("the idle disks' reads and writes went from %v to %v", before, after)
	}
	if after := s.times(t); !maps.Equal(times, after) {
		t.Errorf("the times went from\n%v to\n%v", times, after)
	}
	if now := bytesWritten(); now != written {
		t.Errorf("the daemon has written to a file: %s became %s", written, now)
	}
}

func (s steered) testLease(t *testing.T) {
	var leased []*os.File
	for _, fs := range s.fileSystems() {
		file, err := os.Open(testenv.WriteDataSet(t, fs.Dir+"/leased", 1, size.MiB).Paths[0])
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		testenv.Eventually(t, "the lease", func() bool {
			_, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
			return err == nil
		})
		// A write lease allows no other descriptor, so its holder reads through this one.
		s.Group.Inside(func() { _, err = file.ReadAt(make([]byte, size.MiB), 0) })
		if err != nil {
			t.Fatal(err)
		}
		leased = append(leased, file)
	}
	s.play(t)
	for _, file := range leased {
		if lease, err := unix.FcntlInt(file.Fd(), unix.F_GETLEASE, 0); err != nil || lease != unix.F_WRLCK {
			t.Errorf("the write lease on %s has become %d (%v)", file.Name(), lease, err)
		}
	}
}

// A server takes and gives up leases all the time, so it would meet any moment in
// which the daemon has checked for a lease and has yet to open the file.
func (s steered) testLeasesInQuickSuccession(t *testing.T) {
	const fileBytes, blockBytes = 32 * size.MiB, 64 * size.KiB
	file, err := os.Open(testenv.WriteDataSet(t, s.Fast.Dir+"/contested", 1, fileBytes).Paths[0])
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	s.daemon.Run("set", "fast", "--max", "1MiB")
	defer s.daemon.Run("set", "fast", "--max", "0")
	block := make([]byte, blockBytes)
	s.Group.Inside(func() {
		for i := range int64(3000) {
			_, takeErr := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
			_, readErr := file.ReadAt(block, i*37*blockBytes%fileBytes)
			lease, getErr := unix.FcntlInt(file.Fd(), unix.F_GETLEASE, 0)
			_, freeErr := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
			if err := errors.Join(takeErr, readErr, getErr, freeErr); err != nil || lease != unix.F_WRLCK {
				t.Fatalf("write lease %d became %d (%v)", i, lease, err)
			}
			_, err = file.ReadAt(block, i*41*blockBytes%fileBytes)
			if err != nil {
				t.Fatal(err)
			}
		}
	})
}

func (s steered) testFreedSpace(t *testing.T) {
	for _, fs := range s.fileSystems() {
		// ext4 counts blocks as free only once its journal has been written.
		free := func() int64 {
			s.sync(t)
			var stat unix.Statfs_t
			if err := unix.Statfs(fs.Dir, &stat); err != nil {
				t.Fatal(err)
			}
			return int64(stat.Bfree) * stat.Bsize
		}
		doomed := testenv.WriteDataSet(t, fs.Dir+"/doomed", 1, 2*size.MiB)
		s.Group.Inside(doomed.ReadAll)
		s.play(t)
		s.Group.Inside(doomed.ReadAll)
		doomed.Close()
		before := free()
		if err := os.Remove(doomed.Paths[0]); err != nil {
			t.Fatal(err)
		}
		for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
			if late := time.Since(start) > 2*time.Second; free() >= before+doomed.Size() {
				break
			} else if late {
				t.Fatalf("the space of %s is still taken after 2 s", doomed.Paths[0])
			}
		}
	}
}

func (s steered) testUnmount(t *testing.T) {
	s.play(t)
	s.unmount(t, func() { time.Sleep(time.Second) })
	s.play(t)
}

// unmount takes both file systems away and mounts them again. If one is busy, it
// calls whenBusy and tries once more.
func (s steered) unmount(t *testing.T, whenBusy func()) {
	t.Helper()
	s.Hot["file"].Close()
	s.Busy.Close()
	for _, fs := range s.fileSystems() {
		err := unix.Unmount(fs.Dir, 0)
		if errors.Is(err, unix.EBUSY) {
			whenBusy()
			err = unix.Unmount(fs.Dir, 0)
		}
		if err != nil {
			t.Fatalf("umount failed twice: %v", err)
		}
		// A file system that is alive, mounted or not, has its device to itself.
		device, err := os.OpenFile(fs.Device, os.O_RDONLY|unix.O_EXCL, 0)
		if err != nil {
			t.Fatalf("umount has returned, but the file system is still alive: %v", err)
		}
		device.Close()
		fs.Mount()
	}
}

func (s steered) testKill(t *testing.T) {
	s.play(t)
	objects := s.daemon.BPFObjects()
	if len(objects) == 0 {
		t.Fatal("the daemon holds no BPF object")
	}
	s.daemon.Kill()
	hot := s.Hot["file"]
	if testenv.Evict(t, hot.Paths...); hot.CachedShare() > 0 {
		t.Error("pages are still pinned")
	}
	s.unmount(t, func() { t.Error("a file system is still busy") })
	for _, object := range objects {
		testenv.Eventually(t, fmt.Sprint("the kernel to free ", object), func() bool {
			table, mapErr := ebpf.NewMapFromID(ebpf.MapID(object["map_id"]))
			program, programErr := ebpf.NewProgramFromID(ebpf.ProgramID(object["prog_id"]))
			table.Close()
			program.Close()
			return errors.Is(mapErr, os.ErrNotExist) && errors.Is(programErr, os.ErrNotExist)
		})
	}

	// The socket that it left does not stop the next daemon, which stops at once when told.
	s.daemon.Restart()
	s.play(t)
	start := time.Now()
	if err := s.daemon.Stop(); err != nil || time.Since(start) > 5*time.Second {
		t.Errorf("SIGTERM gave %v after %v", err, time.Since(start))
	}
}
