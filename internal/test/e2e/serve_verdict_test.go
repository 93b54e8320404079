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
	if got := m.Device("dir"); got.OverheadSeconds <= 0 || got.SavedSeconds != -got.OverheadSeconds {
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
