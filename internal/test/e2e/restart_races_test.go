package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// restartUntil starts a restart, and returns as soon as the log has some words.
func restartUntil(t *testing.T, d *testenv.Daemon, words string) (restart *testenv.Process) {
	d.StopSuccessorAtEnd()
	restart = startBallast(t, d, "restart")
	for !strings.Contains(d.Output(), words) && !restart.Exited() {
		runtime.Gosched() // A step lasts less than a sleep.
	}
	return restart
}

// serveSlowToMove has a disk in the cache, in so many pages that they take a while to move.
func serveSlowToMove(t *testing.T, args ...string) *testenv.Daemon {
	const length = 32 * size.MiB
	d := testenv.Serve(t, append([]string{"--cache", "40MiB", "--page", "512", "--policy", "lru", "--latency", "self", "disk=" + testenv.RandomFile(t, length, 1)}, args...)...)
	user := useExport(t, d, "disk")
	for off, into := int64(0), make([]byte, size.MiB); off < length; off += size.MiB {
		mustSucceed(t, user.Read(inAMinute(), into, off))
	}
	user.Close()
	return d
}

// stopWhilePagesMove leaves the new process serving, and the old one stopped.
func stopWhilePagesMove(t *testing.T, d *testenv.Daemon) (restart *testenv.Process) {
	restart = restartUntil(t, d, "has taken over")
	d.Signal(syscall.SIGSTOP)
	t.Cleanup(func() { _ = syscall.Kill(d.PID(), syscall.SIGCONT) }) // It may have ended.
	return restart
}

func TestCommandsThatComeWhilePagesMoveAreNotUndone(t *testing.T) {
	t.Parallel()
	source, point := t.TempDir(), testenv.MountPoint(t)
	mustSucceed(t, os.WriteFile(source+"/file", testenv.RandomBytes(64*size.KiB, 1), 0o600))
	d := serveSlowToMove(t, "--mount", point, "tree="+source+",nokernelcache", "spare="+testenv.SparseFile(t, 4096))
	testenv.ReadFile(t, point+"/tree/file")
	restart := stopWhilePagesMove(t, d)
	commands := []*testenv.Process{
		startBallast(t, d, "add", "added="+testenv.SparseFile(t, 4096)),
		startBallast(t, d, "remove", "spare"),
		startBallast(t, d, "set", "--cache", "48MiB"),
		startBallast(t, d, "drop", point+"/tree/file"),
	}
	mustSucceed(t, useExport(t, d, "disk").read(0)) // It waits a second for the old process, and so gives the commands time.
	d.Signal(syscall.SIGCONT)
	for _, command := range append(commands, restart) {
		if err := command.Wait(); err != nil {
			t.Errorf("%v: %s", err, command.Output())
		}
	}
	if s := d.Status(); s.CacheBytes != 48*size.MiB || len(s.Devices) != 3 || s.Devices[2].Name != "added" {
		t.Errorf("status is %+v", s)
	}
	if resident := fullStatus(t, d, "tree").ResidentBytes; resident > 0 {
		t.Errorf("%d bytes of the file that was dropped are cached", resident)
	}
}

func TestANewProcessDoesNotWaitForEverForAnOldOneThatHangs(t *testing.T) {
	t.Parallel()
	d := serveSlowToMove(t)
	stopWhilePagesMove(t, d)
	mustSucceed(t, startBallast(t, d, "reload").Wait())
	d.Run("stop")
}

func TestACommandThatTheOldProcessAcknowledgesHoldsInTheNew(t *testing.T) {
	t.Parallel()
	d := serveSlowToMove(t)
	conn, err := net.Dial("unix", strings.TrimPrefix(d.Admin, "unix:"))
	mustSucceed(t, err)
	defer conn.Close()
	const body = `{"devices": ["disk"]}`
	fmt.Fprintf(conn, "POST /v1/drop HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(body))
	answers := bufio.NewReader(conn)
	status := func() int {
		answer, err := http.ReadResponse(answers, nil)
		if err != nil {
			return 0
		}
		defer answer.Body.Close()
		return answer.StatusCode
	}
	if got := status(); got != http.StatusContinue {
		t.Fatalf("the daemon answered %d before it had the request", got)
	}
	restart := restartUntil(t, d, "has taken over")
	d.Await("pages to move", func() bool { return fullStatus(t, d, "disk").ResidentBytes > 0 })
	fmt.Fprint(conn, body)
	dropped := status() == http.StatusOK
	mustSucceed(t, restart.Wait())
	if resident := fullStatus(t, d, "disk").ResidentBytes; dropped && resident > 0 {
		t.Errorf("the drop succeeded, but %d bytes are cached", resident)
	}
}

func TestARestartCanRenameADisk(t *testing.T) {
	t.Parallel()
	path, image := filepath.Join(t.TempDir(), "ballast.toml"), testenv.RandomFile(t, 4096, 1)
	save := func(name string) {
		mustSucceed(t, os.WriteFile(path, fmt.Appendf(nil, "cache = '1MiB'\nlatency = 'self'\ndevice = [{name = %q, source = %q}]", name, image), 0o600))
	}
	save("before")
	d := testenv.Serve(t, "--config", path)
	save("after")
	d.HandOver()
	got := make([]byte, 4096)
	if mustSucceed(t, useExport(t, d, "after").Read(inAMinute(), got, 0)); !bytes.Equal(got, testenv.RandomBytes(4096, 1)) {
		t.Error("the disk's bytes differ")
	}
}

func TestAHomeKeepsTheNodesWhoseLeasesEndDuringItsPause(t *testing.T) {
	t.Parallel()
	image := testenv.SparseFile(t, size.MiB)
	home := servePeer(t, testenv.NewKey(t), "disk="+image)
	user := home.joinedBy(t, "disk=peer://disk")
	home.StopSuccessorAtEnd()
	remote := useExport(t, user.Daemon, "disk")
	mustSucceed(t, remote.zero(0))
	// The pause waits for this write for longer than a lease or a silent session lasts.
	home.Run("fault", "disk", "--delay", "4s", "--only", "write")
	written := make(chan error, 1)
	go func() { written <- remote.zero(1) }()
	mustSucceed(t, os.Truncate(image, size.MiB+4096))
	wantRefusal(t, 1, "carries on", "restart", "--admin", home.Admin)
	mustSucceed(t, <-written)
	mustSucceed(t, remote.read(2))
	if strings.Contains(user.Output(), "is refused") {
		t.Errorf("the node refused its home:\n%s", user.Output())
	}
}
