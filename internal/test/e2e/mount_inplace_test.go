package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// serveInPlace reaches the source, behind the mount, by a descriptor.
func serveInPlace(t *testing.T, source string, args ...string) *twoSides {
	t.Helper()
	testenv.MountPoint(t) // which checks that FUSE can be used
	behind, err := os.Open(source)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		behind.Close()
		_ = unix.Unmount(source, unix.MNT_DETACH) // It is gone, unless the daemon was killed.
	})
	daemon := testenv.Serve(t, append(args, "--cache", "4MiB", "--latency", "self", "dir="+source+",inplace")...)
	return &twoSides{&mounted{daemon, t, source}, source, fmt.Sprintf("/proc/%d/fd/%d/.", os.Getpid(), behind.Fd())}
}

func (s *twoSides) isMounted() bool {
	var space unix.Statfs_t
	return unix.Statfs(s.above, &space) != nil || space.Type == unix.FUSE_SUPER_MAGIC
}

func TestInPlaceServesTheOldPathAndGivesItBack(t *testing.T) {
	source := testenv.PublicDir(t)
	before := testenv.Run(t, "sh", "-ec", `cd "$0"; mkdir d; echo old >d/f; stat -c '%i %a %U' . d d/f`, source)
	s := serveInPlace(t, source)
	if after := s.script(`cd "$M"; stat -c '%i %a %U' . d d/f`); !s.isMounted() || after != before {
		t.Errorf("mounted is %v, and stat gives %q, want %q", s.isMounted(), after, before)
	}
	s.script(`cat "$M/d/f"; echo new >"$M/g"`)
	if s.Device("dir").OriginReadBytes == 0 {
		t.Error("the read went round the cache")
	}
	if os.Geteuid() == 0 {
		if output, err := s.asUser(nil, "cat g"); output != "new\n" {
			t.Errorf("another user lost the path: %q (%v)", output, err)
		}
	}
	s.Run("flush")
	s.Await("the files to close", func() bool {
		return testenv.Start(t, testenv.Ballast(t), "remove", "dir", "--admin", s.Admin).Wait() == nil
	})
	if s.isMounted() {
		t.Error("the mount outlives its device")
	}
	s.Run("add", "dir="+source+",inplace")
	s.open("g", os.O_RDONLY)
	s.must(s.Stop())
	if s.isMounted() {
		t.Error("the mount outlives the daemon")
	}
	s.below = source
	s.holds("d/f=old g=new")
}

func TestInPlaceRecoversFromACrash(t *testing.T) {
	s := serveInPlace(t, testenv.PublicDir(t))
	s.script(`echo kept >"$M/f"`)
	s.Kill()
	testenv.Run(t, testenv.Ballast(t), "serve", "--check", "--admin", s.Admin, "dir="+s.above+",inplace")
	s.Restart()
	if got := s.script(`cat "$M/f"`); got != "kept\n" {
		t.Errorf("after a restart the file holds %q", got)
	}
	s.must(s.Stop())
	if s.isMounted() {
		t.Error("the dead mount is still there")
	}
}

func TestInPlaceIsALinkUnderTheMountAndRefusesOverlaps(t *testing.T) {
	point := testenv.MountPoint(t)
	s := serveInPlace(t, testenv.PublicDir(t), "--mount", point)
	s.script(`mkdir "$M/d"; echo text >"$M/f"`)
	if got := testenv.Run(t, "sh", "-ec", `ls -l "$0" >/dev/null; readlink "$0/dir"; cat "$0/dir/f"`, point); got != s.above+"\ntext\n" {
		t.Errorf("the mount's entry gives %q", got)
	}
	for _, device := range []string{"f", "d", "d,inplace"} {
		s.refusal("overlaps", "add", "--admin", s.Admin, "inner="+s.above+"/"+device)
	}
	other := "unix:" + testenv.SocketPath(t)
	s.refusal("another daemon", "serve", "--admin", other, "dir="+s.above+",inplace")
	s.refusal("only a directory", "serve", "--admin", other, "disk="+testenv.SparseFile(t, 4096)+",inplace")
}

func TestUnmountingTheLastWayInStopsTheDaemon(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.MountPoint(t) // which checks that FUSE can be used
	source := t.TempDir()
	daemon := testenv.Start(t, testenv.Ballast(t), "serve", "--cache", "4MiB", "--latency", "self", "--admin", "unix:"+testenv.SocketPath(t), "dir="+source+",inplace")
	daemon.Await("the daemon to serve", func() bool { return strings.Contains(daemon.Output(), "msg=serving ") })
	daemon.Await("the mount to be free", func() bool { return unix.Unmount(source, 0) == nil })
	if err := daemon.Wait(); err != nil || strings.Contains(daemon.Output(), "no client can reach") {
		t.Errorf("the daemon ended with %v", err)
	}
}

func TestAReadOnlyDeviceInPlaceIsMountedReadOnly(t *testing.T) {
	testenv.MountPoint(t)
	source := testenv.PublicDir(t)
	testenv.Serve(t, "--cache", "4MiB", "--latency", "self", "dir="+source+",inplace,ro")
	var space unix.Statfs_t
	if err := unix.Statfs(source, &space); err != nil || space.Type != unix.FUSE_SUPER_MAGIC || space.Flags&unix.ST_RDONLY == 0 {
		t.Errorf("the mount has type %#x and flags %#x (%v)", space.Type, space.Flags, err)
	}
}
