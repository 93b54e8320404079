package devices

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func mustWrite(t *testing.T, device Device) {
	t.Helper()
	if _, err := device.WriteAt([]byte("data"), 0); err != nil {
		t.Fatal(err)
	}
}

func TestAfterAFailedFlushOnlyTheRemoteCanVouchForTheNext(t *testing.T) {
	for name, misbehave := range map[string]string{
		"error":   "echo EIO >&2; exit 1",
		"timeout": "while [ -e $sick ]; do sleep 0.05; done; exit 1",
	} {
		t.Run(name, func(t *testing.T) {
			sick, flushed := filepath.Join(t.TempDir(), "sick"), filepath.Join(t.TempDir(), "flushed")
			server := testenv.NBDKit(t, "eval", "thread_model=echo parallel", "get_size=echo 1M", "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null",
				"flush=sick="+sick+"; if [ -e $sick ]; then "+misbehave+"; fi; touch "+flushed)
			device := mustOpen(t, server.URI, Options{})
			settings := device.(bounded).storage.(*remote)
			settings.idleTime = time.Hour
			mustWrite(t, device)
			if err := os.WriteFile(sick, nil, 0o600); err != nil {
				t.Fatal(err)
			}
			settings.timeout = 300 * time.Millisecond
			for i := range 3 {
				if device.Flush() == nil {
					t.Errorf("flush %d succeeded while the remote could not flush", i)
				}
			}
			os.Remove(sick)
			settings.timeout = time.Minute
			if err := device.Flush(); err != nil {
				t.Fatal(err)
			}
			if _, err := os.Stat(flushed); err != nil {
				t.Error("the flush that succeeded did not reach the remote")
			}
		})
	}
}

func TestAnIdleRemoteCanRestart(t *testing.T) {
	path := testenv.SparseFile(t, 8192)
	server := testenv.NBDKit(t, "file", path)
	device := mustOpen(t, server.URI, Options{})
	mustWrite(t, device)
	r := device.(bounded).storage.(*remote)
	testenv.Eventually(t, "the idle remote to be flushed", func() bool {
		r.flushing.Lock()
		defer r.flushing.Unlock()
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.unflushed == nil
	})
	server.Kill()
	testenv.NBDKitAt(t, server.Socket, "file", path)
	mustWrite(t, device)
	if err := device.Flush(); err != nil {
		t.Error(err)
	}
}

func TestAnIdleFlushKeepsItsErrorForTheWriter(t *testing.T) {
	failed := filepath.Join(t.TempDir(), "failed")
	server := testenv.NBDKit(t, "eval", "get_size=echo 1M", "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null",
		"flush=if mkdir "+failed+" 2>/dev/null; then echo ENOSPC >&2; exit 1; fi")
	device := mustOpen(t, server.URI, Options{})
	mustWrite(t, device)
	testenv.Eventually(t, "the idle flush", func() bool { _, err := os.Stat(failed); return err == nil })
	if err := device.Flush(); !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), server.Socket) {
		t.Errorf("the writer's flush returned %v", err)
	}
	if err := device.Flush(); err != nil {
		t.Error(err)
	}
}
