package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// expectRefusal runs a command that must print one line with want, and exit with code.
func expectRefusal(t *testing.T, code int, want, program string, args ...string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	var exit *exec.ExitError
	if !errors.As(err, &exit) || exit.ExitCode() != code || bytes.Count(output, []byte("\n")) != 1 || !bytes.Contains(output, []byte(want)) {
		t.Errorf("%q gave %v, want status %d and one line with %q:\n%s", args, err, code, want, output)
	}
}

func openExport(t *testing.T, daemon *testenv.Daemon, name string) devices.Device {
	t.Helper()
	remote, err := devices.Open(daemon.URI(name), devices.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { remote.Close() })
	return remote
}

func TestABadStartTouchesNothing(t *testing.T) {
	image, busy := testenv.RandomFile(t, 8192, 1), testenv.RandomFile(t, 8192, 2)
	link := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(image, link); err != nil {
		t.Fatal(err)
	}
	holder := testenv.Serve(t, "--cache", "1MiB", "busy="+busy)
	sockets := filepath.Dir(testenv.SocketPath(t))
	for _, c := range []struct {
		code int
		want string
		args []string
	}{
		{1, "does not exist", []string{"b=/no/such/disk"}},
		{1, "in use", []string{"b=" + busy}},
		{1, "same source", []string{"b=" + link + ",ro"}},
		{1, "character device", []string{"b=/dev/null"}},
		{1, "no device model", []string{"b=" + busy + ",model=floppy"}},
		{1, "do not fit", []string{"--cache", "100TiB"}},
		{1, "already in use", []string{"--admin", holder.Admin}},
		{1, "create its directory", []string{"--metrics", "unix:" + sockets + "/no/m"}},
		{2, "two devices are named", []string{"a=" + busy}},
		{2, "not a size", []string{"--cache", "lots"}},
		{2, "power of two", []string{"--page", "3k"}},
		{2, "choose one of", []string{"--policy", "belady"}},
		{2, "can never be passed", []string{"--threshold", "5"}},
		{2, "--insecure", []string{"--nbd", "0.0.0.0:0"}},
		{2, `\x1b`, []string{"\x1b[2J=" + busy}},
	} {
		args := []string{"serve", "--cache", "1MiB", "--latency", "self", "--nbd", "unix:" + sockets + "/n", "--admin", "unix:" + sockets + "/a", "a=" + image}
		expectRefusal(t, c.code, c.want, testenv.Ballast(t), append(args, c.args...)...)
		if left, _ := os.ReadDir(sockets); len(left) > 0 {
			t.Fatalf("%q left %v", c.args, left)
		}
	}
	if !bytes.Equal(testenv.ReadFile(t, image), testenv.RandomBytes(8192, 1)) {
		t.Error("the image changed")
	}
	holder.Status()
}

func TestACacheAboveTheCgroupLimitIsRefused(t *testing.T) {
	group := testenv.MemoryCgroup(t, 256*size.MiB)
	expectRefusal(t, 1, "cgroup's memory limit of 256MiB", "sh", "-c", `echo $$ >"$0" && exec "$@"`, group.Procs(),
		testenv.Ballast(t), "serve", "--cache", "256MiB", "--admin", "unix:"+testenv.SocketPath(t))
}

func TestAHeldBlockDeviceIsRefused(t *testing.T) {
	loop := testenv.Loop(t, testenv.SparseFile(t, size.MiB))
	testenv.Serve(t, "--cache", "1MiB", "a="+loop)
	expectRefusal(t, 1, "in use", testenv.Ballast(t), "serve", "--cache", "1MiB", "--admin", "unix:"+testenv.SocketPath(t), "a="+loop)
}

func TestSocketsArePrivateAndGoWithTheDaemon(t *testing.T) {
	daemon := testenv.Serve(t, "--cache", "1MiB", "a="+testenv.SparseFile(t, 4096))
	daemon.Kill()
	daemon.Restart() // over its own stale sockets
	sockets := []string{daemon.Socket, strings.TrimPrefix(daemon.Admin, "unix:")}
	for _, path := range sockets {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is %v, %v", path, info, err)
		}
	}
	if err := daemon.Stop(); err != nil {
		t.Error(err)
	}
	for _, path := range sockets {
		if _, err := os.Lstat(path); err == nil {
			t.Errorf("%s is left", path)
		}
	}
}

// TestAnOrdinaryUser has no probe, and two daemons that both want the default socket.
func TestAnOrdinaryUser(t *testing.T) {
	const nobody = 65534
	loops := []string{testenv.Loop(t, testenv.SparseFile(t, size.MiB)), testenv.Loop(t, testenv.SparseFile(t, size.MiB))}
	home := filepath.Dir(testenv.SocketPath(t))
	binary := filepath.Join(home, "program")
	err := errors.Join(os.WriteFile(binary, testenv.ReadFile(t, testenv.Ballast(t)), 0o755), os.Chown(home, nobody, nobody))
	var sources []string
	for i, loop := range loops {
		var stat syscall.Stat_t
		node := fmt.Sprintf("%s/disk%d", home, i)
		err = errors.Join(err, syscall.Stat(loop, &stat))
		err = errors.Join(err, syscall.Mknod(node, syscall.S_IFBLK|0o600, int(stat.Rdev)), os.Chown(node, nobody, nobody))
		sources = append(sources, fmt.Sprintf("d%d=%s", i, node))
	}
	if err != nil {
		t.Fatal(err)
	}
	asUser := func(args ...string) *exec.Cmd {
		cmd := exec.Command(binary, args...)
		cmd.Dir, cmd.Env = home, []string{"XDG_RUNTIME_DIR=" + home}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		return cmd
	}
	if output, err := asUser("serve", "--cache", "1MiB", "--latency", "ebpf", sources[0]).CombinedOutput(); err == nil || !bytes.Contains(output, []byte("CAP_BPF")) {
		t.Errorf("--latency ebpf gave %v: %s", err, output)
	}

	daemon := testenv.StartCommand(t, asUser(append([]string{"serve", "--cache", "1MiB"}, sources...)...))
	var status []byte
	daemon.Await("status", func() bool {
		status, err = asUser("status").Output()
		return err == nil
	})
	if !bytes.Contains(status, []byte("self")) || !bytes.Contains(status, []byte("CAP_BPF")) {
		t.Errorf("status does not say why there is no probe:\n%s", status)
	}
	if n := strings.Count(daemon.Output(), "no eBPF probe"); n != 1 {
		t.Errorf("the log says %d times that there is no probe", n)
	}
	second := testenv.StartCommand(t, asUser("serve", "--cache", "1MiB"))
	second.Await("its own admin socket", func() bool { return strings.Contains(second.Output(), fmt.Sprintf("admin-%d.sock", second.PID())) })
}
