package devices

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestQemuDoesNotCopyAnImageThatIsBeingWritten(t *testing.T) {
	testenv.NeedTools(t, "qemu-img")
	for _, kind := range []string{"file", "block device"} {
		t.Run(kind, func(t *testing.T) {
			path := testenv.SparseFile(t, 1<<20)
			if kind == "block device" {
				path = testenv.Loop(t, path)
			}
			convert := []string{"convert", "-f", "raw", path, filepath.Join(t.TempDir(), "copy")}
			reader := mustOpen(t, path, Options{ReadOnly: true})
			testenv.Run(t, "qemu-img", convert...)
			reader.Close()

			mustOpen(t, path, Options{})
			if output, err := exec.Command("qemu-img", convert...).CombinedOutput(); err == nil || !strings.Contains(string(output), "lock") {
				t.Errorf("qemu-img gave %v: %s", err, output)
			}
		})
	}
}

func TestAnImageThatQemuIsCopyingIsNotWritten(t *testing.T) {
	base, copied := testenv.RandomFile(t, 8<<20, 1), filepath.Join(t.TempDir(), "copy")
	slowCopy := testenv.Start(t, "qemu-img", "convert", "-r", "1024", "-f", "raw", base, copied)
	slowCopy.Await("the copy to begin", func() bool { _, err := os.Stat(copied); return err == nil })
	wantOpenError(t, base, Options{}, "in use")
	mustOpen(t, base, Options{ReadOnly: true})
}
