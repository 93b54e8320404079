package pagecache

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestEventMirrorsTheKernels(t *testing.T) {
	var ours Event
	var theirs probeEvent
	if unsafe.Sizeof(ours) != unsafe.Sizeof(theirs) || unsafe.Offsetof(ours.Mapped) != unsafe.Offsetof(theirs.Mapped) ||
		unsafe.Offsetof(ours.FileSystem) != unsafe.Offsetof(theirs.Device) {
		t.Error("Event and struct event differ")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFilesLifeIsFollowed(t *testing.T) {
	const pages = 1000
	fs := testenv.FastFileSystem(t, "ext4", 256<<20)
	probe, err := Open(Options{BufferBytes: 1 << 20})
	must(t, err)
	defer probe.Close()
	must(t, os.Mkdir(filepath.Join(fs.Dir, "a b"), 0o755))
	file, err := os.Create(filepath.Join(fs.Dir, "a b", "data"))
	must(t, err)
	defer file.Close()
	descriptor, data := int(file.Fd()), bytes.Repeat([]byte{1}, pages*os.Getpagesize())
	known, err := probe.InspectOpen(descriptor)
	must(t, err)
	must(t, probe.Watch(known.FileSystem, true))
	must(t, probe.SetPace(Pace{Tick: 1, Samples: 100}))

	expect := func(kind Kind) {
		t.Helper()
		probe.Flush()
		var got uint32
		probe.Drain(func(event *Event) {
			if event.Inode == known.Inode && event.Kind == kind {
				got += event.Pages
			}
		})
		if got != pages {
			t.Errorf("events of kind %d cover %d pages, want %d", kind, got, pages)
		}
	}
	_, err = file.Write(data)
	must(t, err)
	expect(Written)
	found, err := probe.Inspect(known.Inode)
	if err != nil || found.Path != "/a b/data" || !found.Named || !found.OpenForWriting || found.Leased || found.CachedPages != pages {
		t.Errorf("the file is described as %+v (%v)", found, err)
	}
	surveyed := 0
	for from, more := uint64(0), true; more; more = from != 0 {
		from = probe.Survey(known.FileSystem, known.Inode, from, func(_ uint64, order uint8) { surveyed += 1 << order })
	}
	if surveyed != pages {
		t.Errorf("a survey finds %d pages, want %d", surveyed, pages)
	}

	must(t, file.Sync())
	must(t, unix.Fadvise(descriptor, 0, 0, unix.FADV_DONTNEED))
	expect(Dropped)
	_, err = file.ReadAt(data, 0)
	must(t, err)
	expect(Missed)
	counts, err := probe.Counts(known.FileSystem)
	if err != nil || counts.Written != pages || counts.Dropped != pages || counts.Missed != pages || counts.Lost != 0 {
		t.Errorf("the counts are %+v (%v), want %d pages of each", counts, err, pages)
	}
	if probe.Sight() != NoHits && (counts.Used < pages || counts.Waits == 0) {
		t.Errorf("the read is missing from %+v", counts)
	}

	for _, lease := range []int{unix.F_WRLCK, unix.F_UNLCK} {
		_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, lease)
		must(t, err)
	}
	if found, _ := probe.Inspect(known.Inode); !found.Leased {
		t.Error("a file that has had a lease could be opened")
	}
}
