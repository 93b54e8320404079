package directio

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func open(t *testing.T, path string) *File {
	t.Helper()
	plain, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	f, err := New(plain)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	return f
}

// inEachMode runs a test on an empty file, with O_DIRECT and without.
func inEachMode(t *testing.T, test func(t *testing.T, f *File)) {
	for name, prepare := range map[string]func(*File){
		"direct":  func(*File) {},
		"refused": func(f *File) { f.refused.Store(true) },
		// The kernel answers the first unaligned request with EINVAL.
		"refused late": func(f *File) { f.blocks.Size, f.blocks.Memory = 1, 1 },
	} {
		t.Run(name, func(t *testing.T) {
			f := open(t, testenv.SparseFile(t, 0))
			prepare(f)
			test(t, f)
		})
	}
}

func TestAFileThatChangesSizeMatchesAByteArray(t *testing.T) {
	inEachMode(t, func(t *testing.T, f *File) {
		random := rand.New(rand.NewPCG(1, 2))
		var want []byte
		grow := func(size int) { want = append(want, make([]byte, max(size-len(want), 0))...) }
		for step := range 100 {
			off := random.IntN(len(want) + 5000)
			var err error
			if random.IntN(4) == 0 {
				grow(off / 2)
				want, err = want[:off/2], f.Truncate(int64(off/2))
			} else {
				data := testenv.RandomBytes(1+random.IntN(10000), byte(step))
				grow(off + len(data))
				copy(want[off:], data)
				_, err = f.WriteAt(data, int64(off))
			}
			if err != nil {
				t.Fatal(err)
			}
			got := make([]byte, len(want)+1)
			if n, err := f.ReadAt(got, 0); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want) {
				t.Fatalf("step %d: read %d bytes (%v) that differ from the %d written", step, n, err, len(want))
			}
		}
	})
}

func TestNothingStaysInTheKernelsCache(t *testing.T) {
	inEachMode(t, func(t *testing.T, f *File) {
		var volume unix.Statfs_t
		if err := unix.Statfs(f.plain.Name(), &volume); err != nil || volume.Type == unix.TMPFS_MAGIC {
			testenv.Missing(t, "needs TMPDIR on a disk")
		}
		data := testenv.RandomBytes(1<<20+100, 1)
		if _, err := f.WriteAt(data, 3); err != nil {
			t.Fatal(err)
		}
		for off := int64(0); off < 1<<20; off += 50000 {
			if _, err := f.ReadAt(data[:40000], off); err != nil {
				t.Fatal(err)
			}
		}
		// A page on its way between the kernel's lists can escape.
		if pages := cachedPages(t, f, len(data)); pages > 16 {
			t.Errorf("the kernel holds %d of the file's 257 pages", pages)
		}
	})
}

func cachedPages(t *testing.T, f *File, length int) int {
	t.Helper()
	mapping, err := unix.Mmap(int(f.plain.Fd()), 0, length, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Munmap(mapping) //nolint:errcheck // it is a mapping
	resident := make([]byte, length/os.Getpagesize()+1)
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(length), uintptr(unsafe.Pointer(&resident[0]))); errno != 0 {
		t.Fatal(errno)
	}
	return bytes.Count(resident, []byte{1})
}

func TestAFailedSyncIsNotForgotten(t *testing.T) {
	f := open(t, testenv.SparseFile(t, 4096))
	unsyncable, err := os.Open("/dev/null")
	if err != nil {
		t.Fatal(err)
	}
	defer unsyncable.Close()
	healthy := f.plain
	f.plain = unsyncable
	first := f.Flush()
	f.plain = healthy
	if second := f.Flush(); first == nil || second == nil {
		t.Errorf("the flush that failed returned %v, and the next %v", first, second)
	}
}

func TestAClosedFileSaysSo(t *testing.T) {
	f := open(t, testenv.SparseFile(t, 4096))
	f.Close()
	if _, err := f.ReadAt(make([]byte, 10), 0); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a read after Close returned %v", err)
	}
}
