package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestTheMountPointHasItsSourcesSpace(t *testing.T) {
	first, second := memoryVolume(t, "tmpfs", "size=8m"), memoryVolume(t, "tmpfs", "size=16m")
	testenv.Run(t, "mkdir", first+"/a", first+"/b")
	m := serveMount(t, "a="+first+"/a", "b="+first+"/b", "c="+second, "disk="+testenv.SparseFile(t, size.MiB))
	if got := strings.Fields(m.shell("df -BM --output=size,avail . | tail -1")); fmt.Sprint(got) != "[25M 24M]" {
		t.Errorf("df gives the size and the free space as %v", got)
	}
}

func TestFilesHaveTheirBirthTimes(t *testing.T) {
	s := serveTwoSides(t, reusingSource(t), "")
	times := strings.Split(s.script(`: >"$M/f"; touch -d 2001-01-01 "$M/f"; stat -c %w "$S/f" "$M/f"`), "\n")
	if times[0] != times[1] {
		t.Errorf("the file was born at %s, and the mount says %s", times[0], times[1])
	}
}

func TestAWalkSeesWhatWasMadeOutsideSinceTheLast(t *testing.T) {
	s := serveTwoSides(t, t.TempDir(), "")
	s.script(`cd "$S"; mkdir $(seq 60)`)
	// One thread walks twice or more, so that the kernel comes to keep the listings.
	for round := range 8 {
		s.script(fmt.Sprintf(`find "$M" "$M" "$M" "$M" >/dev/null; cd "$S"; for d in *; do : >$d/%d; done; rm -f */%d`, round, round-1))
		if got := s.script(`find "$M" -type f -printf '%f\n' | uniq -c`); fmt.Sprint(strings.Fields(got)) != fmt.Sprintf("[60 %d]", round) {
			t.Fatalf("round %d found %q", round, got)
		}
	}
	dir := s.open("dir/1", os.O_RDONLY)
	for want := range 3 {
		_, err := dir.Seek(0, io.SeekStart)
		names, listErr := dir.Readdirnames(0)
		if s.must(err, listErr); len(names) != want+1 {
			t.Errorf("a rewound directory lists %v, want %d names", names, want+1)
		}
		s.must(os.Mkdir(fmt.Sprint(s.below, "/1/d", want), 0o755))
	}
}

// An NFS server reaches files in this way.
func TestFileHandlesOutlastTheKernelsMemoryButNotTheDaemon(t *testing.T) {
	source := memoryVolume(t, "tmpfs", "")
	s := serveTwoSides(t, source, "")
	s.script(`cd "$S"; mkdir -p a/b many; echo text >a/b/f; cd many; seq 9000 | xargs touch`)
	handles := map[string]unix.FileHandle{}
	for _, name := range []string{"a/b", "a/b/f"} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, s.above+"/"+name, 0)
		s.must(err)
		handles[name] = handle
	}
	openHandle := func(name string) (*os.File, error) {
		fd, err := unix.OpenByHandleAt(int(s.open("dir", os.O_RDONLY).Fd()), handles[name], unix.O_RDONLY|unix.O_CLOEXEC)
		if err != nil {
			return nil, err
		}
		return os.NewFile(uintptr(fd), name), nil
	}
	s.script(`ls -l "$M/many"; mount -i -o remount "$M/.."`) // Each makes the kernel forget.
	file, err := openHandle("a/b/f")
	s.must(err)
	text, err := io.ReadAll(file)
	s.must(err, file.Close())
	dir, err := openHandle("a/b")
	s.must(err)
	path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", dir.Fd()))
	if s.must(err, dir.Close()); string(text) != "text\n" || path != s.above+"/a/b" {
		t.Errorf("the file's handle gives %q, and the directory's %s", text, path)
	}

	s.must(s.Stop())
	s.Restart()
	s.script(`ls -l "$M/many" | head`)
	if _, err := openHandle("a/b/f"); !errors.Is(err, unix.ESTALE) {
		t.Errorf("another daemon's handle gives %v, want ESTALE", err)
	}
}

func TestSambaSharesTheMountAgain(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "smbd", "smbclient")
	s, state := serveTwoSides(t, reusingSource(t), "", "--allow-other"), testenv.PublicDir(t)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	port := fmt.Sprint(free.Addr().(*net.TCPAddr).Port)
	settings := "[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nmap to guest = bad user\nload printers = no\nsmb ports = " + port + "\n"
	for _, key := range []string{"private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir"} {
		settings += key + " = " + state + "\n"
	}
	settings += "log file = " + state + "/log\n[share]\nguest ok = yes\nread only = no\npath = " + s.above + "\n"
	s.must(free.Close(), os.WriteFile(state+"/smb.conf", []byte(settings), 0o644))
	// smbd signals its process group when it stops, so it gets one of its own.
	server := testenv.Start(t, "smbd", "--foreground", "--configfile", state+"/smb.conf")
	client := func(commands string) *exec.Cmd {
		return exec.Command("smbclient", "--configfile", state+"/smb.conf", "--no-pass", "--port", port, "//127.0.0.1/share", "--command", commands)
	}
	server.Await("Samba to answer", func() bool { return client("ls").Run() == nil })

	sent := testenv.RandomFile(t, 3*size.MiB, 1)
	s.script(`echo outside >"$S/old"`)
	output, err := client(fmt.Sprintf("mkdir d; put %s d/f; rename d/f d/g; get d/g %s/got; get old %[2]s/old; del old; allinfo d/g", sent, state)).CombinedOutput()
	if err != nil || strings.Contains(string(output), "NT_STATUS_ACCESS") {
		t.Fatalf("smbclient: %v\n%s", err, output)
	}
	s.script(fmt.Sprintf(`cmp %s %s/got; cmp %[1]s "$S/d/g"; grep outside %[2]s/old; test ! -e "$S/old"`, sent, state))
}
