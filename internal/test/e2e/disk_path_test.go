package e2e

import (
	"bytes"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestADiskRefusesIOWhileItsPathHoldsSomethingElse(t *testing.T) {
	type change struct{ displace, restore func() error }
	for name, prepare := range map[string]func(t *testing.T, image string) change{
		"replaced": func(t *testing.T, image string) change {
			mustSucceed(t, os.Link(image, image+".old"))
			other := testenv.RandomFile(t, 1<<20, 2)
			return change{func() error { return os.Rename(other, image) }, func() error { return os.Rename(image+".old", image) }}
		},
		"moved": func(_ *testing.T, image string) change {
			return change{func() error { return os.Rename(image, image+".old") }, func() error { return os.Rename(image+".old", image) }}
		},
		"shrunk": func(_ *testing.T, image string) change {
			return change{func() error { return os.Truncate(image, 1<<19) }, func() error { return os.Truncate(image, 1<<20) }}
		},
		"mounted over": func(t *testing.T, image string) change {
			testenv.NeedRoot(t)
			dir := filepath.Dir(image)
			t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // if the test has failed
			return change{func() error { return unix.Mount("tmpfs", dir, "tmpfs", 0, "") }, func() error { return unix.Unmount(dir, 0) }}
		},
	} {
		for _, option := range []string{"", ",writeback"} {
			t.Run(name+strings.ReplaceAll(option, ",", " with "), func(t *testing.T) {
				image := testenv.RandomFile(t, 1<<20, 1)
				d := testenv.Serve(t, "--cache", "1MiB", "disk="+image+option)
				user, c := useExport(t, d, "disk"), prepare(t, image)
				mustSucceed(t, user.read(1))
				mustSucceed(t, c.displace())
				if user.zero(0) == nil && user.Flush(inAMinute()) == nil {
					t.Fatal("a write and its flush succeeded")
				}
				awaitHealth(t, d, "disk", "failing", "cannot reach the source", image)
				if user.read(1) == nil || user.zero(2) == nil {
					t.Error("the disk still serves a cached page, or takes a write")
				}

				mustSucceed(t, c.restore())
				awaitHealth(t, d, "disk", "ok")
				mustSucceed(t, user.zero(0))
				_ = user.Flush(inAMinute()) // it may report the time in between
				mustSucceed(t, user.Flush(inAMinute()))
				if want := append(make([]byte, 4096), testenv.RandomBytes(16384, 1)[4096:]...); !bytes.HasPrefix(testenv.ReadFile(t, image), want) {
					t.Error("the image differs")
				}
			})
		}
	}
}

func TestANewClientGetsWhatThePathHoldsNow(t *testing.T) {
	image := testenv.RandomFile(t, 1<<20, 1)
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+image+",writeback")
	first := useExport(t, d, "disk")
	mustSucceed(t, first.read(1))
	mustSucceed(t, first.zero(0))
	first.Close()
	d.Await("the client to leave", func() bool { return fullStatus(t, d, "disk").Clients == 0 })
	mustSucceed(t, os.Link(image, image+".old"))
	mustSucceed(t, os.Rename(testenv.RandomFile(t, 2<<20, 2), image))

	second, got := useExport(t, d, "disk"), make([]byte, 8192)
	mustSucceed(t, second.Read(inAMinute(), got, 0))
	if second.Info().Size != 2<<20 || !bytes.Equal(got, testenv.RandomBytes(8192, 2)) {
		t.Errorf("the new client sees %d bytes of another image", second.Info().Size)
	}
	if !bytes.HasPrefix(testenv.ReadFile(t, image+".old"), make([]byte, 4096)) {
		t.Error("the old image lacks the write that was made to it")
	}
}

func TestAnOptionalSourceIsServedWhenItAppears(t *testing.T) {
	image, socket := filepath.Join(t.TempDir(), "late"), testenv.SocketPath(t)
	d := testenv.Serve(t, "--cache", "1MiB", "file="+image+",optional", "remote=nbd+unix:///?socket="+socket+",optional",
		"never="+image+".no,optional", "there="+testenv.SparseFile(t, 4096))
	mustSucceed(t, useExport(t, d, "there").read(0))
	awaitHealth(t, d, "file", "absent", "does not exist")
	awaitHealth(t, d, "remote", "absent", "is the server running?")
	d.Run("set", "file", "--max", "512KiB")
	d.Run("remove", "never")

	mustSucceed(t, os.Rename(testenv.SparseFile(t, 4096), image))
	testenv.NBDKitAt(t, socket, "memory", "1M")
	for _, name := range []string{"file", "remote"} {
		awaitHealth(t, d, name, "ok")
		mustSucceed(t, useExport(t, d, name).zero(0))
	}
	if len(d.Status().Devices) != 3 || fullStatus(t, d, "file").MaxBytes != 512<<10 {
		t.Errorf("status is %+v", d.Status())
	}
}

func TestSourcesThatOverlapAreRefused(t *testing.T) {
	top := t.TempDir()
	inner, bound := filepath.Join(top, "in ner"), t.TempDir()
	mustSucceed(t, os.MkdirAll(filepath.Join(inner, "mounted"), 0o700))
	mustSucceed(t, os.Mkdir(inner+"2", 0o700))
	image := filepath.Join(inner, "image")
	mustSucceed(t, os.Rename(testenv.SparseFile(t, 8<<20), image))
	loop := testenv.Loop(t, image, "--partscan")
	front, back := testenv.Loop(t, image, "--sizelimit", "4M"), testenv.Loop(t, image, "--offset", "4M")
	testenv.Run(t, "addpart", loop, "1", "2048", "2048")
	testenv.Run(t, "addpart", loop, "2", "8192", "2048")
	first, second := partitionNode(t, loop, "p1"), partitionNode(t, loop, "p2")
	below := memoryVolume(t, "tmpfs", "size=64k")
	for point, source := range map[string]string{bound: inner, filepath.Join(inner, "mounted"): below} {
		mustSucceed(t, unix.Mount(source, point, "", unix.MS_BIND, ""))
		t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) })
	}

	check := []string{"serve", "--check", "--cache", "1MiB", "--mount", testenv.MountPoint(t)}
	for _, pair := range [][2]string{
		{top, image}, {top, inner}, {top, bound + "/image"}, {top, below}, {top, first},
		{loop, image}, {loop, first}, {loop, back}, {image, second}, {front, first},
	} {
		wantRefusal(t, 1, "overlaps the source of a", append(check, "a="+pair[0]+",ro", "b="+pair[1]+",ro")...)
		wantRefusal(t, 1, "overlaps the source of a", append(check, "a="+pair[1]+",ro", "b="+pair[0]+",ro")...)
	}
	for _, pair := range [][2]string{{first, second}, {front, back}, {front, second}, {inner, inner + "2"}} {
		testenv.Run(t, testenv.Ballast(t), append(check, "a="+pair[0], "b="+pair[1])...)
	}
	d := testenv.Serve(t, append(check[2:], "a="+top)...)
	wantRefusal(t, 1, "overlaps the source of a", "add", "b="+image, "--admin", d.Admin)
}

// partitionNode makes a device file for a partition, as there may be no udev.
func partitionNode(t *testing.T, disk, suffix string) string {
	number := strings.TrimSpace(string(testenv.ReadFile(t, "/sys/class/block/"+filepath.Base(disk)+suffix+"/dev")))
	major, minor, _ := strings.Cut(number, ":")
	path := filepath.Join(memoryVolume(t, "tmpfs", "size=64k"), suffix)
	testenv.Run(t, "mknod", path, "b", major, minor)
	return path
}

func TestCheckRefusesWhatServeRefuses(t *testing.T) {
	busy, free := testenv.SparseFile(t, 4096), testenv.SparseFile(t, 4096)
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+busy)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	mustSucceed(t, err)
	defer taken.Close()
	for want, args := range map[string][]string{
		"in use":                 {"disk=" + busy},
		"is the server running?": {"disk=nbd+unix:///?socket=" + testenv.SocketPath(t)},
		"no such export":         {"disk=" + d.URI("other")},
		"a character device":     {"disk=" + os.DevNull},
		"stop what listens":      {"--nbd", taken.Addr().String(), "disk=" + free},
		"create its directory":   {"--metrics", "unix:" + free + ".d/s", "disk=" + free},
		"cannot mount at":        {"--mount", free + "/mount"},
	} {
		args = append([]string{"serve", "--cache", "1MiB", "--admin", "unix:" + testenv.SocketPath(t)}, args...)
		wantRefusal(t, 1, want, args...)
		wantRefusal(t, 1, want, append(args, "--check")...)
	}
	// The daemon's own settings pass beside it.
	d.Run("serve", "--check", "--cache", "1MiB", "--nbd", "unix:"+d.Socket, "disk="+busy, "more="+free)
}

func TestCheckLeavesAServerOfOneClientRunning(t *testing.T) {
	socket, pidFile := testenv.SocketPath(t), filepath.Join(t.TempDir(), "pid")
	server := testenv.Start(t, "qemu-nbd", "--format=raw", "--socket", socket, "--pid-file", pidFile, testenv.SparseFile(t, 4096))
	server.Await("qemu-nbd to listen", func() bool { _, err := os.Stat(pidFile); return err == nil })
	d := testenv.Serve(t, "--cache", "1MiB")
	d.Run("serve", "--check", "--cache", "1MiB", "--nbd", "unix:"+d.Socket, "disk=nbd+unix:///?socket="+socket)
	d.Run("add", "disk=nbd+unix:///?socket="+socket)
	mustSucceed(t, useExport(t, d, "disk").read(0))
}

func TestADisksFileCannotBeOpenedThroughADirectory(t *testing.T) {
	point, dir, image := testenv.MountPoint(t), t.TempDir(), testenv.SparseFile(t, 4096)
	testenv.Serve(t, "--cache", "1MiB", "--mount", point, "disk="+image, "dir="+dir)
	mustSucceed(t, os.Link(image, dir+"/link"))
	if err := os.WriteFile(point+"/dir/link", []byte("new"), 0o600); !errors.Is(err, unix.EBUSY) || len(testenv.ReadFile(t, image)) != 4096 {
		t.Errorf("a write by way of the directory returned %v", err)
	}
}
