package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// These tests are of the tier above sources whose syncs or times promise less than they seem to.

func serveTiered(t *testing.T, source, options string, flags ...string) servedTree {
	return serveTree(t, source, options+slowModel, append(flags, "--tier", t.TempDir(), "--tier-size", "16MiB")...)
}

// bindMount shows a file system at point, until unmount is called.
func bindMount(t *testing.T, fs *testenv.FileSystem, point string) (unmount func()) {
	mustSucceed(t, os.MkdirAll(point, 0o700))
	mustSucceed(t, unix.Mount(fs.Dir, point, "", unix.MS_BIND, ""))
	unmount = func() { _ = unix.Unmount(point, unix.MNT_DETACH) }
	t.Cleanup(unmount)
	return unmount
}

func (s servedTree) awaitTiered(name string, bytes int64) {
	s.t.Helper()
	s.Await(name+" to be in the tier", func() bool {
		s.Run("drop", s.shown+name)
		s.originBytes(name)
		return s.Device("d").TierResidentBytes == bytes
	})
}

func TestASyncOfOneFileSystemDoesNotVouchForAnother(t *testing.T) {
	t.Parallel()
	outer, inner := testenv.FastFileSystem(t, "ext4", 64*size.MiB), testenv.FastFileSystem(t, "ext4", 64*size.MiB)
	unmount := bindMount(t, inner, outer.Dir+"/inner")
	putFile(t, inner.Dir+"/f", 2*size.MiB, 1)
	testenv.Run(t, "sync", inner.Dir+"/f")
	// The new times become durable with another file's, and the new bytes do not.
	overwrite(t, inner.Dir+"/f", 2)
	putFile(t, inner.Dir+"/other", 1, 0)
	testenv.Run(t, "sync", inner.Dir+"/other")
	time.Sleep(2 * time.Second) // the longest that a write is taken to last
	putFile(t, outer.Dir+"/f", size.MiB, 3)

	s := serveTiered(t, outer.Dir, "")
	s.originBytes("/f")
	time.Sleep(time.Second) // for the sync of the outer file system
	s.originBytes("/inner/f")
	mustSucceed(t, s.Stop())
	unmount()
	stopWithoutCommit(t, inner)
	bindMount(t, inner, outer.Dir+"/inner")
	s.Restart()
	s.originBytes("/inner/f")
}

// The kernel does not pass syncfs on to a FUSE server, such as mergerfs.
func TestAPowerCutBelowFUSENeverUndoesAWrite(t *testing.T) {
	t.Parallel()
	testenv.NeedTools(t, "bindfs", "debugfs")
	fs, point := testenv.FastFileSystem(t, "ext4", 64*size.MiB), testenv.MountPoint(t)
	mount := func() *testenv.Process {
		bindfs := testenv.Start(t, "bindfs", "-f", fs.Dir, point)
		bindfs.Await("bindfs to mount", func() bool { return exec.Command("mountpoint", "-q", point).Run() == nil })
		return bindfs
	}
	putFile(t, fs.Dir+"/f", size.MiB, 1)
	// Only debugfs can make a file's ctime old.
	mustSucceed(t, unix.Unmount(fs.Dir, 0))
	testenv.Run(t, "debugfs", "-w", "-R", "set_inode_field f ctime 20200101000000", fs.Device)
	fs.Mount()
	bindfs := mount()
	s := serveTiered(t, point, ",nokernelcache")
	s.awaitTiered("/f", size.MiB)
	mustSucceed(t, s.Stop())
	s.Restart()
	if read := s.originBytes("/f"); read != 0 {
		t.Errorf("an old file took %d bytes of the source after a restart", read)
	}

	mustSucceed(t, os.Chmod(s.shown+"/f", 0o600))
	testenv.Run(t, "dd", "if=/dev/zero", "of="+s.shown+"/f", "bs=4K", "count=1", "conv=notrunc", "status=none")
	testenv.Run(t, "sync", "--data", fs.Dir+"/f") // bindfs would turn an fdatasync into an fsync
	mustSucceed(t, s.Stop())
	mustSucceed(t, bindfs.Stop())
	stopWithoutCommit(t, fs)
	mount()
	s.Restart()
	if !bytes.HasPrefix(testenv.ReadFile(t, s.shown+"/f"), make([]byte, 4*size.KiB)) {
		t.Error("the write was undone")
	}
}

func TestARebuiltImageWithTheSameTimesIsNotServedStale(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "mksquashfs")
	point := testenv.PublicDir(t)
	t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) })
	mount := func(seed byte) {
		tree, image := t.TempDir(), t.TempDir()+"/image"
		putFile(t, tree+"/f", size.MiB, seed)
		testenv.Run(t, "mksquashfs", tree, image, "-quiet", "-all-time", "1700000000")
		if err := unix.Mount(testenv.Loop(t, image), point, "squashfs", unix.MS_RDONLY, ""); err != nil {
			testenv.Missing(t, "needs a kernel with squashfs: %v", err)
		}
	}
	mount(1)
	s := serveTiered(t, point, ",nokernelcache")
	s.originBytes("/f")
	mustSucceed(t, s.Stop())
	mustSucceed(t, unix.Unmount(point, unix.MNT_DETACH))
	mount(2)
	s.Restart()
	s.originBytes("/f")
}

func TestCachedFilesKeepTheTierThroughAFailedRestart(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	putFile(t, source+"/f", size.MiB, 1)
	s := serveTiered(t, source, ",nokernelcache", "--log-level", "debug", "disk="+testenv.SparseFile(t, size.MiB)+",writeback")
	s.StopSuccessorAtEnd()
	s.awaitTiered("/f", size.MiB)
	mustSucceed(t, s.Stop())
	s.Restart()
	s.originBytes("/f")

	// A page that cannot be written yet holds the restart while the new process is killed.
	s.Run("fault", "disk", "--stall")
	client := dialNBD(t, s.URI("disk"))
	mustSucceed(t, client.Write(inAMinute(), make([]byte, 4*size.KiB), 0))
	restart := startBallast(t, s.Daemon, "restart")
	s.Await("the new process", func() bool { return strings.Contains(s.Output(), "the new process is ready") })
	_, rest, _ := strings.Cut(s.Output(), `the new process has started" pid=`)
	successor, err := strconv.Atoi(strings.Fields(rest)[0])
	mustSucceed(t, err)
	testenv.EndProcess(successor, syscall.SIGKILL)
	s.Run("fault", "--clear")
	if restart.Wait() == nil || !strings.Contains(s.Output(), "clients are paused") {
		t.Fatalf("the restart did not fail late: %s", restart.Output())
	}
	s.Await("the tier to load", func() bool { return s.Device("d").TierResidentBytes == size.MiB })
	if s.Run("drop", s.shown+"/f"); s.Device("d").TierResidentBytes != 0 {
		t.Error("drop did not reach the tier")
	}
}

func TestAFullBtrfsDoesNotStopAWriteToAnExclusiveDisk(t *testing.T) {
	t.Parallel()
	fs, path := testenv.FastFileSystem(t, "btrfs", 128*size.MiB), testenv.RandomFile(t, tieredBytes, 1)
	d := tieredDisk(t, testenv.Serve(t, "--cache", "2MiB", "--latency", "self", "--tier", fs.Dir+"/tier", "--tier-size", "32MiB", "data="+path+",exclusive"+slowModel), path)
	d.warm()
	mustSucceed(t, d.Stop())
	d.Restart()
	filler, err := os.Create(fs.Dir + "/filler")
	mustSucceed(t, err)
	defer filler.Close()
	client := dialNBD(t, d.URI("data"))
	for block := range int64(3) {
		for _, length := range []int{size.MiB, 4 * size.KiB} {
			for err = nil; err == nil; {
				_, err = filler.Write(make([]byte, length))
			}
		}
		mustSucceed(t, client.Write(inAMinute(), make([]byte, 4*size.KiB), block*size.MiB))
	}
}
