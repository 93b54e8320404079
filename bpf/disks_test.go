package bpf

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

func openDisk(t *testing.T, path string) *loop {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	return &loop{name: filepath.Base(path), file: file}
}

func TestPartitionCountsOnItsDisk(t *testing.T) {
	testenv.RetryCounts(t, func() {
		path := testenv.Loop(t, testenv.SparseFile(t, diskBytes), "--partscan")
		testenv.Run(t, "addpart", path, "1", "2048", "4096")
		partition := openDisk(t, path+"p1")
		stream := newStream(t, 1<<16, openDisk(t, path))
		partition.read(t, 1)
		requests := drain(t, stream)
		testenv.WantCount(t, "requests", uint64(len(requests)), 1)
		if requests[0].Offset != 2048*sectorBytes {
			t.Errorf("got %+v, want one read at the partition's start", requests)
		}
	})
}

// Real disks' drivers store their names differently from the loop driver.
func TestSeesTheDiskUnderTheTemporaryFolder(t *testing.T) {
	testenv.RetryCounts(t, func() {
		testenv.NeedRoot(t)
		image := testenv.RandomFile(t, diskBytes, 1)
		disks, err := topology.Local().DisksUnder(image)
		must(t, err)
		if len(disks) != 1 {
			testenv.Missing(t, "needs the temporary folder on one disk")
		}
		file := openDisk(t, image)
		file.name = disks[0]
		probe := newProbe(t, file)
		file.read(t, 50)
		// Other processes read this disk too.
		testenv.WantCount(t, "reads", min(statsOf(t, probe, file).Reads.Count, 50), 50)
	})
}
