package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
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

func readWhole(t *testing.T, export devices.Device) {
	t.Helper()
	if _, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, io.NewSectionReader(export, 0, export.Size()), make([]byte, size.MiB)); err != nil {
		t.Fatal(err)
	}
}

func TestShrinkingGivesMemoryBack(t *testing.T) {
	daemon := testenv.Serve(t, "--cache", "256MiB", "a="+testenv.SparseFile(t, 256*size.MiB))
	readWhole(t, openExport(t, daemon, "a"))
	before, _ := daemon.RSS()
	daemon.Run("set", "--cache", "32MiB")
	if after, _ := daemon.RSS(); before-after < 200*size.MiB {
		t.Errorf("resident memory went from %s to %s", size.Format(before), size.Format(after))
	}
	if status := daemon.Status(); status.CacheBytes != 32*size.MiB || status.Devices[0].ResidentBytes != 32*size.MiB {
		t.Errorf("%+v", status)
	}
}

func TestLiveControl(t *testing.T) {
	a, b := testenv.RandomFile(t, 2*size.MiB, 1), testenv.RandomFile(t, 2*size.MiB, 2)
	daemon := testenv.Serve(t, "--cache", "8MiB", "a="+a)
	refused := func(code int, want string, args ...string) {
		t.Helper()
		expectRefusal(t, code, want, testenv.Ballast(t), append(args, "--admin", daemon.Admin)...)
	}
	expectResident := func(name string, want int64) {
		t.Helper()
		if got := daemon.Device(name).ResidentBytes; got != want {
			t.Errorf("%s holds %d bytes, not %d", name, got, want)
		}
	}

	daemon.Run("add", "b="+b+",writeback,min=1MiB")
	refused(1, "same source", "add", "c="+a)
	refused(1, "two devices are named", "add", "b="+testenv.SparseFile(t, 1))
	exportA, exportB := openExport(t, daemon, "a"), openExport(t, daemon, "b")
	readWhole(t, exportA)
	readWhole(t, exportB)
	daemon.Run("set", "a", "--max", "1MiB", "--window", "77", "--threshold", "1.5", "--increment", "9")
	expectResident("a", size.MiB)
	if table := daemon.Run("status"); !strings.Contains(table, "W=77 T=1.5 I=9") {
		t.Errorf("status does not show the tuning:\n%s", table)
	}
	daemon.Run("set", "--threshold", "0")
	daemon.Run("drop", "a")
	expectResident("a", 0)
	expectResident("b", 2*size.MiB)

	refused(2, "nothing to set", "set")
	refused(2, "name one", "set", "--min", "1M")
	refused(1, "choose one of a, b", "drop", "c")
	refused(1, "add up to more", "set", "--cache", "512KiB")
	refused(1, "do not fit", "set", "--cache", "100TiB")
	refused(1, "--force", "remove", "b")

	data := testenv.RandomBytes(8192, 3)
	if _, err := exportB.WriteAt(data, 0); err != nil {
		t.Fatal(err)
	}
	daemon.Run("flush", "b")
	if !bytes.HasPrefix(testenv.ReadFile(t, b), data) {
		t.Error("the flush left a write behind")
	}
	daemon.Run("remove", "b", "--force")
	if _, err := devices.Open(daemon.URI("b"), devices.Options{}); err == nil {
		t.Error("a removed device is still exported")
	}
	testenv.Serve(t, "--cache", "1MiB", "b="+b) // the source is free again
}

func TestFlushShowsProgress(t *testing.T) {
	daemon := testenv.Serve(t, "--cache", "8MiB", "a="+testenv.SparseFile(t, size.MiB)+",writeback,model=100ms")
	export := openExport(t, daemon, "a")
	for page := range int64(16) {
		if _, err := export.WriteAt(make([]byte, 4096), page*8192); err != nil {
			t.Fatal(err)
		}
	}
	output, err := exec.Command(testenv.Ballast(t), "flush", "--admin", daemon.Admin).CombinedOutput()
	if err != nil || !bytes.Contains(output, []byte(" left")) {
		t.Errorf("%v: %s", err, output)
	}
}

func TestReload(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ballast.toml")
	images := map[string]string{"a": testenv.SparseFile(t, 4096), "b": testenv.SparseFile(t, 4096), "missing": "/no/such/disk"}
	write := func(top string, names ...string) {
		for _, name := range names {
			top += fmt.Sprintf("\n[[device]]\nname = %q\nsource = %q\n", name, images[name])
		}
		if err := os.WriteFile(path, []byte(top), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write(`cache = "2MiB"`+"\npolicy = 'clock'", "a")
	daemon := testenv.Serve(t, "--config", path, "--policy", "lru", "--log-format", "json")
	daemon.Run("add", "live="+testenv.SparseFile(t, 4096))
	if output := testenv.Run(t, testenv.Ballast(t), "serve", "--config", path, "--check"); !strings.Contains(output, "valid") {
		t.Errorf("--check beside a running daemon printed %q", output)
	}
	reload := func(wantLog, wantState string) {
		t.Helper()
		seen := len(daemon.Output())
		daemon.Signal(syscall.SIGHUP)
		daemon.Await(wantLog, func() bool { return strings.Contains(daemon.Output()[seen:], wantLog) })
		status := daemon.Status()
		state := status.Policy + " " + size.Format(status.CacheBytes)
		for _, d := range status.Devices {
			state += " " + d.Name
		}
		if state != wantState {
			t.Errorf("after %q the daemon has %q, not %q", wantLog, state, wantState)
		}
	}
	write(`cache = "4MiB"`, "b")
	reload("reloaded the config", "lru 4MiB b live")
	write(`cahce = "8MiB"`, "a")
	reload("ballast.toml:1: unknown key", "lru 4MiB b live")
	write(`cache = "8MiB"`, "a", "missing")
	reload("does not exist", "lru 4MiB b live")
	expectRefusal(t, 1, "does not exist", testenv.Ballast(t), "serve", "--config", path, "--check")
	write(`cache = "8MiB"`+"\npage = '8k'", "b")
	reload("restart it", "lru 4MiB b live")

	for line := range strings.Lines(daemon.Output()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("the log has %q", line)
		}
	}
}

func TestMetrics(t *testing.T) {
	const name = `a"} 1 \`
	address := testenv.FreeAddress(t)
	daemon := testenv.Serve(t, "--cache", "1MiB", "--metrics", address, name+"="+testenv.SparseFile(t, 8192))
	readWhole(t, openExport(t, daemon, name))
	request := func(method, path string, want int) []byte {
		t.Helper()
		r, _ := http.NewRequest(method, "http://"+address+path, nil)
		response, err := http.DefaultClient.Do(r)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if err != nil || response.StatusCode != want {
			t.Fatalf("%s %s: %s, %v", method, path, response.Status, err)
		}
		return body
	}
	request(http.MethodGet, "/healthz", http.StatusOK)
	request(http.MethodPost, "/v1/drop", http.StatusNotFound)
	text := request(http.MethodGet, "/metrics", http.StatusOK)
	if want := `ballast_page_misses_total{device="a\"} 1 \\"} 2`; !bytes.Contains(text, []byte(want)) {
		t.Errorf("no %s in:\n%s", want, text)
	}

	testenv.NeedTools(t, "promtool")
	check := exec.Command("promtool", "check", "metrics")
	check.Stdin = bytes.NewReader(text)
	if output, err := check.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, output)
	}
}

func TestSystemdHearsOfEachPhase(t *testing.T) {
	socket := testenv.SocketPath(t)
	systemd, err := net.ListenPacket("unixgram", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", socket)
	daemon := testenv.Serve(t, "--cache", "1MiB")
	hear := func(want string) {
		t.Helper()
		message := make([]byte, 256)
		_ = systemd.SetReadDeadline(time.Now().Add(time.Minute))
		if _, _, err := systemd.ReadFrom(message); err != nil || !bytes.HasPrefix(message, []byte(want)) {
			t.Fatalf("heard %q (%v), not %q", bytes.TrimRight(message, "\x00"), err, want)
		}
	}
	hear("READY=1")
	daemon.Signal(syscall.SIGHUP)
	hear("RELOADING=1\nMONOTONIC_USEC=")
	hear("READY=1")
	daemon.Signal(syscall.SIGTERM)
	hear("STOPPING=1")
}

func TestDemoLeavesNothingBehind(t *testing.T) {
	ballast, dir := testenv.Ballast(t), t.TempDir()
	t.Setenv("TMPDIR", dir)
	output := testenv.Run(t, ballast, "demo", "--for", "300ms")
	if left, _ := os.ReadDir(dir); len(left) > 0 || !strings.Contains(output, "Speed-up: ") || !strings.Contains(output, "█") {
		t.Errorf("it left %v, and printed:\n%s", left, output)
	}
}
