package devices

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func mustOpen(t *testing.T, source string, options Options) storage {
	t.Helper()
	device, err := Open(source, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { device.Close() })
	return device.(storage)
}

func wantOpenError(t *testing.T, source string, options Options, want string) {
	t.Helper()
	device, err := Open(source, options)
	if err == nil {
		device.Close()
	}
	if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
		t.Errorf("Open(%q, %+v) = %v, want one line with %q", source, options, err, want)
	}
}

// exercise changes a device at random from several goroutines, whose regions
// meet in the middle of blocks. It keeps want in step, and compares.
func exercise(t *testing.T, device storage, want []byte) {
	t.Helper()
	if device.Size() != int64(len(want)) {
		t.Fatalf("the size is %d, want %d", device.Size(), len(want))
	}
	const regions = 7
	var workers sync.WaitGroup
	for region := range regions {
		start, end := len(want)*region/regions, len(want)*(region+1)/regions
		random := rand.New(rand.NewPCG(uint64(region), 1))
		workers.Go(func() {
			for range min(end-start, 20) {
				off := start + random.IntN(end-start)
				if err := changeAtRandom(device, want[off:][:1+random.IntN(end-off)], int64(off), random); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	workers.Wait()
	got := make([]byte, len(want)+1)
	if n, err := device.ReadAt(got, 0); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want) {
		t.Errorf("the device's %d bytes (%v) differ from the %d expected", n, err, len(want))
	}
	if err := device.Flush(); err != nil {
		t.Error(err)
	}
}

func changeAtRandom(device storage, want []byte, off int64, random *rand.Rand) (err error) {
	length := int64(len(want))
	switch random.IntN(4) {
	case 0:
		clear(want)
		if err = device.Zero(off, length, random.IntN(2) == 0); errors.Is(err, errors.ErrUnsupported) {
			_, err = device.WriteAt(want, off)
		}
	case 1:
		if err = device.Trim(off, length); err == nil {
			_, err = device.ReadAt(want, off)
		}
	default:
		copy(want, testenv.RandomBytes(len(want), byte(random.Uint32())))
		_, err = device.WriteAt(want, off)
	}
	if err != nil {
		return err
	}
	run, hole, err := device.Extent(off, length)
	if err != nil || run < 1 || run > length || hole && !bytes.Equal(want[:run], make([]byte, run)) {
		return fmt.Errorf("Extent(%d, %d) = %d, %v, %w", off, length, run, hole, err)
	}
	return nil
}

func TestFilesOfAnySizeAreServedExactly(t *testing.T) {
	for _, size := range []int{0, 1, 512, 4095, 4097, 200_001} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			path, want := testenv.RandomFile(t, int64(size), 1), testenv.RandomBytes(size, 1)
			exercise(t, mustOpen(t, path, Options{}), want)
			if got := testenv.ReadFile(t, path); !bytes.Equal(got, want) {
				t.Errorf("the file's %d bytes differ from the %d expected", len(got), size)
			}
		})
	}
}

func TestBlockDevicesOfEitherSectorSize(t *testing.T) {
	for _, sector := range []string{"512", "4096"} {
		t.Run(sector, func(t *testing.T) {
			const size = 256 << 10
			path, want := testenv.RandomFile(t, size, 2), testenv.RandomBytes(size, 2)
			loop := testenv.Loop(t, path, "--sector-size", sector)
			exercise(t, mustOpen(t, loop, Options{}), want)
			if !bytes.Equal(testenv.ReadFile(t, path), want) {
				t.Error("the file below the device differs")
			}
			wantOpenError(t, loop, Options{ReadOnly: true}, "in use")
		})
	}
}

func TestAWriteProtectedBlockDeviceIsReadOnly(t *testing.T) {
	loop := testenv.Loop(t, testenv.SparseFile(t, 4096), "--read-only")
	if !mustOpen(t, loop, Options{}).ReadOnly() {
		t.Error("the device claims to be writable")
	}
}

func TestHolesAreFoundAndMade(t *testing.T) {
	const mib = 1 << 20
	for name, source := range map[string]func(*testing.T, string) string{
		"file":   func(_ *testing.T, path string) string { return path },
		"remote": func(t *testing.T, path string) string { return testenv.NBDKit(t, "file", path).URI },
	} {
		t.Run(name, func(t *testing.T) {
			device := mustOpen(t, source(t, testenv.SparseFile(t, 8*mib)), Options{})
			_, err := device.WriteAt(testenv.RandomBytes(3*mib, 1), mib)
			if err := errors.Join(err, device.Zero(2*mib, mib, true), device.Flush()); err != nil {
				t.Fatal(err)
			}
			for i, want := range []int64{mib, mib, mib, mib, 4 * mib} {
				length, hole, err := device.Extent(int64(i)*mib+1, 100*mib)
				if err != nil || length != want-1 || hole != (i%2 == 0) {
					t.Errorf("extent %d is %d bytes, hole %v (%v)", i, length, hole, err)
				}
			}
		})
	}
}

func TestCallsThatADeviceCannotTakeChangeNothing(t *testing.T) {
	path := testenv.RandomFile(t, 5000, 1)
	write := func(d Device, off int64) error {
		_, err := d.WriteAt(make([]byte, 10), off)
		return err
	}
	device := mustOpen(t, path, Options{})
	_, negativeRead := device.ReadAt(make([]byte, 1), -1)
	_, _, lateExtent := device.Extent(5000, 1)
	refused := map[syscall.Errno][]error{
		syscall.ENOSPC: {write(device, 4991), write(device, 1<<63-1), device.Zero(4096, 4096, true)},
		syscall.EINVAL: {write(device, -1), negativeRead, lateExtent, device.Trim(0, 8192), device.Zero(0, -1, true)},
	}
	device.Close()
	device = mustOpen(t, path, Options{ReadOnly: true})
	refused[syscall.EROFS] = []error{write(device, 0), device.Zero(0, 4096, true), device.Trim(0, 4096)}
	for want, results := range refused {
		for i, err := range results {
			if !errors.Is(err, want) {
				t.Errorf("call %d returned %v, want %v", i, err, want)
			}
		}
	}
	if !bytes.Equal(testenv.ReadFile(t, path), testenv.RandomBytes(5000, 1)) {
		t.Error("the file has changed")
	}
}

func TestAFileThatShrinksGivesAnErrorAndNoCleanEnd(t *testing.T) {
	path := testenv.RandomFile(t, 8192, 1)
	device := mustOpen(t, path, Options{})
	if err := os.Truncate(path, 100); err != nil {
		t.Fatal(err)
	}
	if _, err := device.ReadAt(make([]byte, 4096), 0); !errors.Is(err, syscall.EIO) {
		t.Errorf("the read returned %v, want EIO", err)
	}
}

func TestOnlyReadersShareAFile(t *testing.T) {
	path, readOnly := testenv.SparseFile(t, 4096), Options{ReadOnly: true}
	writer := mustOpen(t, path, Options{})
	wantOpenError(t, path, Options{}, "in use")
	wantOpenError(t, path, readOnly, "in use")
	writer.Close()
	mustOpen(t, path, readOnly)
	mustOpen(t, path, readOnly)
	wantOpenError(t, path, Options{}, "in use")
}

func TestQemuAndADeviceKeepEachOtherOut(t *testing.T) {
	testenv.NeedTools(t, "qemu-io")
	path := testenv.SparseFile(t, 4096)
	qemu := testenv.QemuNBD(t, path)
	wantOpenError(t, path, Options{ReadOnly: true}, "in use")
	qemu.Kill()

	mustOpen(t, path, Options{})
	testenv.Run(t, "qemu-io", "-r", "-f", "raw", "-c", "read 0 512", path)
	if output, err := exec.Command("qemu-io", "-f", "raw", "-c", "write 0 512", path).CombinedOutput(); err == nil {
		t.Errorf("QEMU wrote to a file that is in use: %s", output)
	}
}

func TestBadSourcesAreExplained(t *testing.T) {
	dir := t.TempDir()
	pipe := filepath.Join(dir, "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	for source, want := range map[string]string{
		filepath.Join(dir, "missing"):        "no such file",
		dir:                                  "a directory",
		pipe:                                 "a pipe",
		os.DevNull:                           "a character device",
		"ftp://localhost/disk":               "the scheme must be",
		"nbd+unix:///disk":                   "socket=PATH",
		"nbd+unix:///?socket=" + dir + "/no": "is the server running?",
	} {
		wantOpenError(t, source, Options{}, want)
	}
}
