package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestStatusSaysThatTripsAloneDoNotHelp(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir())
	m.Await("status to count the trips", func() bool {
		m.shell("mkdir dir/d; cd dir/d; seq 500 | xargs touch; cd ..; rm -r d")
		return strings.HasPrefix(m.Run("status"), "Not helping")
	})
	if got := m.Device("dir"); got.Trips < 500 || got.OverheadSeconds <= 0 || got.SavedSeconds != -got.OverheadSeconds {
		t.Errorf("with no reads, all that is added should be overhead: %+v", got)
	}
}

func TestStatusCountsWritesAndTellsReadAheadFromHits(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir()+",nokernelcache", "disk="+testenv.RandomFile(t, 2*size.MiB, 1)+",model=1ms,nokernelcache")
	m.shell("dd if=disk of=dir/f bs=16k")
	m.writeAt(m.open("disk", os.O_WRONLY), "text", 0)
	dir, disk := m.Device("dir"), m.Device("disk")
	if dir.WrittenBytes != 2*size.MiB || disk.WrittenBytes != 4 || disk.Hits == 0 || disk.ReadAheadHits != disk.Hits {
		t.Errorf("after one pass over the disk and a write to it: %+v and %+v", dir, disk)
	}
}

func TestStatusCountsWritesThatPassThrough(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir())
	for round := range int64(2) { // The second copy truncates the first.
		m.shell("head -c 1M /dev/zero > dir/f")
		m.Await("the file to be released", func() bool { return m.Device("dir").WrittenBytes >= (round+1)*size.MiB })
	}
	if got := m.Device("dir").WrittenBytes; got != 2*size.MiB {
		t.Errorf("%d bytes were counted", got)
	}
}

func TestSteeringCountsWritesToCachedPages(t *testing.T) {
	fs := testenv.FastFileSystem(t, "ext4", 64*size.MiB)
	file := testenv.WriteDataSet(t, fs.Dir, 1, size.MiB)
	file.ReadAll()
	daemon := testenv.Steer(t, nil, "--dry-run", "disk="+fs.Dir)
	daemon.Await("the writes to be counted", func() bool {
		testenv.Run(t, "dd", "if=/dev/zero", "of="+file.Paths[0], "bs=1M", "count=1", "conv=notrunc,fsync")
		return daemon.Device("disk").WrittenBytes >= size.MiB
	})
}
