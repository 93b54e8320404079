package testenv

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

// SocketPath returns a path for a Unix socket. One under tb.TempDir, which
// holds the test's name, can pass the kernel's limit of 107 bytes.
func SocketPath(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp("", "ballast")
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s.sock")
}

// Fixture returns the path of a file in the repository's testdata directory.
func Fixture(tb testing.TB, name string) string {
	tb.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if exists(filepath.Join(dir, "go.mod")) {
			return filepath.Join(dir, "testdata", name)
		}
	}
	tb.Fatalf("the test does not run inside the repository (%v)", err)
	return ""
}

// SparseFile returns the path of a new file that is one hole.
func SparseFile(tb testing.TB, size int64) string {
	tb.Helper()
	return newImage(tb, func(file *os.File) error { return file.Truncate(size) })
}

// RandomFile returns the path of a new file of random bytes.
func RandomFile(tb testing.TB, size int64, seed byte) string {
	tb.Helper()
	return newImage(tb, func(file *os.File) error {
		_, err := io.CopyN(file, rand.NewChaCha8([32]byte{seed}), size)
		return err
	})
}

// RandomBytes returns what [RandomFile] writes.
func RandomBytes(size int, seed byte) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

// ReadFile returns a file's contents.
func ReadFile(tb testing.TB, path string) []byte {
	tb.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func newImage(tb testing.TB, fill func(*os.File) error) string {
	tb.Helper()
	file, err := os.Create(filepath.Join(tb.TempDir(), "disk.img"))
	if err != nil {
		tb.Fatal(err)
	}
	defer file.Close()
	if err := fill(file); err != nil {
		tb.Fatal(err)
	}
	return file.Name()
}
