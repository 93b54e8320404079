package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func cutPower(t *testing.T, fs *testenv.FileSystem, d *testenv.Daemon) {
	d.Kill()
	stopWithoutCommit(t, fs)
	d.Restart()
}

// stopWithoutCommit stops ext4 without a commit of its journal, and mounts it again.
func stopWithoutCommit(t *testing.T, fs *testenv.FileSystem) {
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN
	top, err := os.Open(fs.Dir)
	mustSucceed(t, err)
	mustSucceed(t, unix.IoctlSetPointerInt(int(top.Fd()), shutdown, noLogFlush))
	mustSucceed(t, top.Close())
	fs.Remount()
}

// On ext4, fdatasync keeps a file's new bytes and not its new times.
func TestAPowerCutNeverUndoesAWriteToATieredFile(t *testing.T) {
	for _, way := range []string{"same path", "hard link", "chmod"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			fs := testenv.FastFileSystem(t, "ext4", 64*size.MiB)
			putFile(t, fs.Dir+"/f", size.MiB, 1)
			putFile(t, fs.Dir+"/other", size.MiB, 2)
			mustSucceed(t, os.Link(fs.Dir+"/f", fs.Dir+"/link"))
			fs.Remount()
			s := serveTree(t, fs.Dir, ",nokernelcache"+slowModel, "--tier", t.TempDir(), "--tier-size", "16MiB")
			testenv.Eventually(t, "a warm start", func() bool {
				s.originBytes("/f", "/other")
				mustSucceed(t, s.Stop())
				s.Restart()
				return s.Device("d").TierResidentBytes == 2*size.MiB
			})
			name := "/f"
			switch way {
			case "hard link":
				name = "/link"
			case "chmod":
				mustSucceed(t, os.Chmod(s.shown+name, 0o600))
			}
			testenv.Run(t, "dd", "if=/dev/zero", "of="+s.shown+name, "bs=4K", "count=1", "conv=notrunc,fdatasync", "status=none")
			cutPower(t, fs, s.Daemon)
			s.Await("the file that nobody wrote to be warm", func() bool { return s.Device("d").TierResidentBytes >= size.MiB })
			if !bytes.HasPrefix(testenv.ReadFile(t, s.shown+"/f"), make([]byte, 4*size.KiB)) {
				t.Error("the write was undone")
			}
		})
	}
}

func TestATierInsideASourceIsRefused(t *testing.T) {
	source, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	mustSucceed(t, os.Mkdir(source+"/below", 0o700))
	mustSucceed(t, os.Symlink(source+"/below", link))
	for _, dir := range []string{source, source + "/new/tier", link + "/tier"} {
		wantRefusal(t, 1, "outside every source", "serve", "--admin", "unix:"+testenv.SocketPath(t), "--cache", "2MiB",
			"--mount", testenv.MountPoint(t), "--tier", dir, "--tier-size", "16MiB", "d="+source)
	}
	s := serveTree(t, t.TempDir(), "", "--tier", source+"/tier", "--tier-size", "16MiB")
	s.wantRefusal("outside every source", "add", "e="+source)
	s.wantRefusal("outside every source", "add", "e="+source+"/tier/ballast-tier.data")
}

func TestDropTakesAPathThatIsGone(t *testing.T) {
	source := t.TempDir()
	for _, name := range []string{"/a/f", "/ab", "/b"} {
		putFile(t, source+name, size.MiB, 1)
	}
	s := serveTree(t, source, ",nokernelcache")
	s.originBytes("/a/f", "/ab", "/b")
	mustSucceed(t, os.RemoveAll(source+"/a"))
	mustSucceed(t, os.Remove(source+"/b"))
	s.Run("drop", source+"/a", s.shown+"/b", source+"/never")
	if left := s.Device("d").ResidentBytes; left != size.MiB {
		t.Errorf("%d bytes are left, want those of one file", left)
	}
}
