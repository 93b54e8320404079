package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// exportUser reads and writes whole pages of one export.
type exportUser struct{ *nbdclient.Client }

func useExport(t *testing.T, d *testenv.Daemon, name string) exportUser {
	t.Helper()
	return exportUser{dialNBD(t, d.URI(name))}
}

func (u exportUser) read(page int64) error {
	return u.Read(inAMinute(), make([]byte, 4096), page*4096)
}

func (u exportUser) zero(page int64) error {
	return u.Write(inAMinute(), make([]byte, 4096), page*4096)
}

func faultOf(t *testing.T, d *testenv.Daemon) *admin.ActiveFault {
	t.Helper()
	var status admin.Status
	if err := json.Unmarshal([]byte(d.Run("status", "--json")), &status); err != nil {
		t.Fatal(err)
	}
	return status.Devices[0].Fault
}

// wantRefusal runs ballast, which must fail with a status and some words.
func wantRefusal(t *testing.T, status int, words string, args ...string) {
	t.Helper()
	cmd := exec.Command(testenv.Ballast(t), args...)
	output, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), words) {
		t.Errorf("%q exits with %d and %q, want %d and %q", args, cmd.ProcessState.ExitCode(), output, status, words)
	}
}

func TestInjectedErrorsAreSeededAndSpareTheData(t *testing.T) {
	const pages = 64
	image := testenv.RandomFile(t, pages*4096, 1)
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+image)
	user := useExport(t, d, "disk")
	failures := func(seed string) (failed []int64) {
		d.Run("fault", "disk", "--errors", "30%", "--seed", seed)
		for page := range int64(pages) {
			if err := user.zero(page); errors.Is(err, syscall.EIO) {
				failed = append(failed, page)
			} else if err != nil {
				t.Fatal(err)
			}
		}
		return failed
	}
	failed := failures("1")
	want := make([]byte, pages*4096)
	for _, page := range failed {
		copy(want[page*4096:][:4096], testenv.RandomBytes(len(want), 1)[page*4096:])
	}
	if !bytes.Equal(testenv.ReadFile(t, image), want) {
		t.Error("the image does not hold exactly the writes that succeeded")
	}
	if again, other := failures("1"), failures("2"); len(failed) == 0 || !slices.Equal(failed, again) || slices.Equal(failed, other) {
		t.Errorf("seed 1 fails %v and then %v, and seed 2 %v", failed, again, other)
	}
	if text := d.Run("status"); !strings.Contains(text, "Injected fault: errors 30%") {
		t.Errorf("status hides the fault:\n%s", text)
	}
}

func TestStallHoldsMissesUntilItIsCleared(t *testing.T) {
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+testenv.RandomFile(t, size.MiB, 1))
	user := useExport(t, d, "disk")
	if err := user.read(0); err != nil {
		t.Fatal(err)
	}
	d.Run("fault", "disk", "--stall")
	missed := make(chan error, 1)
	go func() { missed <- user.read(100) }()
	if err := user.read(0); err != nil {
		t.Fatalf("a hit during a stall: %v", err)
	}
	if fault := faultOf(t, d); fault == nil || !fault.Stall || len(missed) > 0 {
		t.Fatalf("the fault is %+v, and %d misses got through", fault, len(missed))
	}
	d.Run("fault", "--clear")
	if err := <-missed; err != nil || faultOf(t, d) != nil {
		t.Errorf("after --clear the miss gives %v, and the fault is %+v", err, faultOf(t, d))
	}

	d.Run("fault", "disk", "--stall", "--for", "50ms")
	if err := user.read(200); err != nil || faultOf(t, d) != nil {
		t.Errorf("after --for the miss gives %v, and the fault is %+v", err, faultOf(t, d))
	}
	wantRefusal(t, 1, "choose one of disk", "fault", "dsik", "--stall", "--admin", d.Admin)
	wantRefusal(t, 2, "name the device", "fault", "--stall", "--admin", d.Admin)
	wantRefusal(t, 2, "give a fault", "fault", "disk", "--admin", d.Admin)
	wantRefusal(t, 2, "from 0% to 100%", "fault", "disk", "--errors", "5", "--admin", d.Admin)
}
