package tier

import (
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

func TestABusySourceIsSyncedRarely(t *testing.T) {
	for _, took := range []time.Duration{time.Millisecond, 30 * time.Second} {
		var syncs, rest time.Duration
		for spent := time.Duration(0); spent < time.Hour; spent += took + rest {
			syncs, rest = syncs+1, restAfter(rest, rest, took)
		}
		if syncs > 10+time.Hour/lazySync || syncs*took > time.Hour/syncShare {
			t.Errorf("an hour has %d syncs of %v", int(syncs), took)
		}
		if rest = restAfter(rest, time.Hour, 0); rest != tickInterval {
			t.Errorf("the rest after an idle hour is %v", rest)
		}
	}
}

func TestOnlyAMarkedFileSystemIsSyncedAndItsFailureIsLogged(t *testing.T) {
	r := newRig(t, roomy)
	r.awaitState(StateOK)
	d := r.AddDirectory("directory", "/directory", func(fileSystem uint64) error {
		if fileSystem != 2 {
			t.Errorf("file system %d was synced", fileSystem)
		}
		return syscall.EIO
	})
	defer d.Close()
	old := r.open(newSource(size.MiB, 1, slowRead), false)
	defer d.AddFile(File{FileSystem: 1, Inode: 1, Size: size.MiB, Changed: time.Unix(1e9, 1)}, old.pages, func() bool { return true })()
	old.warm()
	end, _ := d.BeginWrite(File{Name: Name{1, 1}, FileSystem: 2, Inode: 2, Size: 1})
	end()
	d.Checkpoint()
	r.awaitLog("cannot be synced")
	if read := old.checkAll(); read != 0 {
		t.Errorf("the other file system's file took %d bytes of the source", read)
	}
}
