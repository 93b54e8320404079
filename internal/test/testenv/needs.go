// Package testenv gives tests and benchmarks the real things that they run
// against, and skips them, with the reason, on a machine that lacks one.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing skips the test because something that it needs is missing. With
// BALLAST_NO_SKIP set, as in CI, it fails the test instead.
func Missing(tb testing.TB, format string, args ...any) {
	tb.Helper()
	if os.Getenv("BALLAST_NO_SKIP") != "" {
		tb.Fatalf("BALLAST_NO_SKIP is set, but this test "+format, args...)
	}
	tb.Skipf(format, args...)
}

// NeedRoot skips the test unless it runs as root.
func NeedRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		Missing(tb, "needs root")
	}
}

// NeedTools skips the test unless every named program is on PATH.
func NeedTools(tb testing.TB, names ...string) {
	tb.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Missing(tb, "needs %s on PATH", name)
		}
	}
}

// Trace returns the path of a public trace in the directory BALLAST_TRACES.
func Trace(tb testing.TB, name string) string {
	tb.Helper()
	dir := os.Getenv("BALLAST_TRACES")
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); dir == "" || err != nil {
		Missing(tb, "needs the trace %s in the folder that BALLAST_TRACES names", name)
	}
	return path
}
