package testenv

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// DataSet is one large file or a tree of small ones, read as one run of bytes.
// Its reads change no atime, and tell the kernel that they are random.
type DataSet struct {
	Paths []string
	// Mapped makes reads go through mmap.
	Mapped bool

	tb        testing.TB
	fileBytes int64
	// A large file stays open and mapped between reads, as a database's does.
	// A small one is opened for each read, as a web server's is.
	file    *os.File
	mapping []byte
}

// WriteDataSet makes files of random bytes in a new directory, and leaves none
// of their pages in the kernel's cache.
func WriteDataSet(tb testing.TB, dir string, files int, fileBytes int64) *DataSet {
	tb.Helper()
	random := rand.NewChaCha8([32]byte{})
	s := newDataSet(tb, dir, files, fileBytes, func(file *os.File) error {
		_, err := io.CopyN(file, random, fileBytes)
		return err
	})
	Run(tb, "sync", "--file-system", dir)
	Evict(tb, s.Paths...)
	return s
}

// SparseDataSet is [WriteDataSet] with files that are holes. They fill the
// kernel's cache as others do, but take no room and no reads of the device.
func SparseDataSet(tb testing.TB, dir string, files int, fileBytes int64) *DataSet {
	tb.Helper()
	return newDataSet(tb, dir, files, fileBytes, func(file *os.File) error { return file.Truncate(fileBytes) })
}

func newDataSet(tb testing.TB, dir string, files int, fileBytes int64, fill func(*os.File) error) *DataSet {
	tb.Helper()
	const filesInADirectory = 500
	s := &DataSet{tb: tb, fileBytes: fileBytes}
	tb.Cleanup(s.Close)
	for i := range files {
		path := fmt.Sprintf("%s/%d/data-%d", dir, i/filesInADirectory, i)
		if i%filesInADirectory == 0 {
			check(tb, os.MkdirAll(filepath.Dir(path), 0o755))
		}
		file, err := os.Create(path)
		check(tb, err)
		check(tb, errors.Join(fill(file), file.Close()))
		s.Paths = append(s.Paths, path)
	}
	return s
}

// Size returns the bytes of all the files.
func (s *DataSet) Size() int64 { return s.fileBytes * int64(len(s.Paths)) }

// BlockBytes is the size of a read: 64 KiB, or a whole file if that is less.
func (s *DataSet) BlockBytes() int64 { return min(s.fileBytes, 64<<10) }

// CachedShare is the package's [CachedShare] for all the files.
func (s *DataSet) CachedShare() float64 { return CachedShare(s.tb, s.Paths...) }

// ReadAt reads a range that lies within one file.
func (s *DataSet) ReadAt(p []byte, off int64) (n int, err error) {
	if len(s.Paths) > 1 {
		defer s.Close()
	}
	if s.file == nil {
		if err := s.open(s.Paths[off/s.fileBytes]); err != nil {
			return 0, err
		}
	}
	if s.Mapped {
		return copy(p, s.mapping[off%s.fileBytes:]), nil
	}
	return s.file.ReadAt(p, off%s.fileBytes)
}

func (s *DataSet) open(path string) error {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NOATIME|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open %s: %w", path, err)
	}
	s.file = os.NewFile(uintptr(fd), path)
	if !s.Mapped {
		return unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	}
	s.mapping, err = unix.Mmap(fd, 0, int(s.fileBytes), unix.PROT_READ, unix.MAP_SHARED)
	return err
}

// Close closes and unmaps the file that is open. The next read opens it again.
func (s *DataSet) Close() {
	if s.mapping != nil {
		check(s.tb, unix.Munmap(s.mapping))
	}
	s.file.Close() // This does nothing if it is nil.
	s.file, s.mapping = nil, nil
}

// ReadAll reads every block once, in order.
func (s *DataSet) ReadAll() {
	s.tb.Helper()
	block := make([]byte, s.BlockBytes())
	for off := int64(0); off < s.Size(); off += s.BlockBytes() {
		_, err := s.ReadAt(block, off)
		check(s.tb, err)
	}
}

// RandomReader returns a function that reads one block at random with each call.
func (s *DataSet) RandomReader(seed uint64) func() {
	random, block := rand.New(rand.NewPCG(seed, 0)), make([]byte, s.BlockBytes())
	return func() {
		_, err := s.ReadAt(block, random.Int64N(s.Size()/s.BlockBytes())*s.BlockBytes())
		check(s.tb, err)
	}
}

func check(tb testing.TB, err error) {
	if err != nil {
		tb.Helper()
		tb.Fatal(err)
	}
}
