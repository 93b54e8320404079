//go:build vmguest

package vm

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

// These tests overwrite the machine's disks, so they run in no other machine.
func TestMain(m *testing.M) {
	if line, _ := os.ReadFile("/proc/cmdline"); !slices.Contains(strings.Fields(string(line)), "ballast_vmtest") {
		fmt.Fprintln(os.Stderr, "these tests run only inside the machine that 'make test-vm' boots")
		os.Exit(1)
	}
	m.Run()
}

func isOldestKernel(t *testing.T) bool {
	return strings.HasPrefix(testenv.Run(t, "uname", "-r"), "5.10.")
}

// mount mounts a file system until the test ends, or unmount is called.
func mount(t *testing.T, source, kind, options string) (dir string, unmount func()) {
	t.Helper()
	dir = t.TempDir()
	must(t, unix.Mount(source, dir, kind, 0, options))
	t.Cleanup(func() { _ = unix.Unmount(dir, 0) })
	return dir, func() { must(t, unix.Unmount(dir, 0)) }
}

// nvmeDisk finds a namespace by its serial number, since the kernel numbers
// them in the order in which they answer.
func nvmeDisk(t *testing.T, serial string) (name string) {
	t.Helper()
	testenv.Eventually(t, "the NVMe disk "+serial, func() bool {
		nodes, _ := filepath.Glob("/dev/nvme?n1")
		for _, node := range nodes {
			name = filepath.Base(node)
			if text, _ := os.ReadFile("/sys/block/" + name + "/device/serial"); strings.TrimSpace(string(text)) == serial {
				return true
			}
		}
		return false
	})
	return name
}

func describe(t *testing.T, path string) []watch.Surveyed {
	t.Helper()
	var document struct {
		Devices    []watch.Surveyed `json:"devices"`
		ProbeError string           `json:"probe_error"`
	}
	must(t, json.Unmarshal([]byte(testenv.Run(t, testenv.Ballast(t), "devices", "--json", "--for", "0", path)), &document))
	if document.ProbeError != "" {
		t.Fatal(document.ProbeError)
	}
	return document.Devices
}

// wantSeen checks that each of the disks counts just what fio sends to path.
func wantSeen(t *testing.T, source, path string, disks ...string) {
	t.Helper()
	finish := testenv.Watch(t, append([]string{"--latency", source}, disks...)...)
	fio := testenv.Fio(t, "--filename="+path, "--direct=1", "--rw=randrw", "--size=8m", "--number_ios=200")
	var report watch.Report
	finish(&report)
	if len(report.Devices) != len(disks) {
		t.Fatalf("watching %v gave %+v", disks, report)
	}
	for _, d := range report.Devices {
		t.Logf("%s from %s: %d reads, mean %.0f µs; %d writes", d.Name, d.LatencySource, d.Reads, d.ReadMeanUS, d.Writes)
		if int64(d.Reads) != fio.Read.Requests || int64(d.Writes) != fio.Write.Requests || d.Lost > 0 {
			t.Errorf("%s lost %d and skipped %d; fio made %d reads and %d writes", d.Name, d.Lost, report.Skipped, fio.Read.Requests, fio.Write.Requests)
		}
		if source == watch.SourceProbe && (d.ReadMeanUS <= 0 || d.ReadMeanUS*1000 > fio.Read.Latency.MeanNS) {
			t.Errorf("%s: a mean of %.0f µs, within fio's %v", d.Name, d.ReadMeanUS, fio.Read.Mean())
		}
	}
}
