package tier

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// crashFile is a file in a directory, whose times and bytes become durable apart.
type crashFile struct {
	mu sync.Mutex
	// A power cut leaves any version from durable up to version.
	version, durable uint64
	versions         uint64 // how many there have been
	// changed is old, unless the test needs a file that the kernel may not have written back.
	changed time.Time
	// slowSync is set to keep a sync of the source from ending before the power cut.
	slowSync *atomic.Bool

	outdated *atomic.Bool
	release  func()
}

const firstPath, secondPath = 1, 2

func (f *crashFile) describe(d *testDisk, path uint64) File {
	f.mu.Lock()
	defer f.mu.Unlock()
	return File{Name: Name{path, f.version}, Inode: 7, Size: int64(len(d.source.data)), Changed: f.changed}
}

func (f *crashFile) attach(r *rig, s *source) *testDisk {
	d, slowSync := r.open(s, true), new(atomic.Bool)
	d.Device = r.AddDirectory("directory", "/directory", func(uint64) error {
		if slowSync.Load() {
			<-r.Tier.stop
			return errPowerCut
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		err := s.Flush()
		if err == nil {
			f.durable = f.version
		}
		return err
	})
	f.slowSync, f.changed = slowSync, time.Unix(1e9, 1)
	f.open(d)
	return d
}

func (f *crashFile) open(d *testDisk) {
	outdated := new(atomic.Bool)
	f.outdated, f.release = outdated, d.AddFile(f.describe(d, firstPath), d.pages, func() bool { return !outdated.Load() })
}

// touch is any change of the file's times.
func (f *crashFile) touch(durably bool) {
	f.outdated.Store(true)
	f.release()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.versions++
	if f.version = f.versions; durably {
		f.durable = f.version
	}
	f.changed = time.Now()
}

// writeBy opens the file by a path, writes it as a directory device does, and closes it.
func (f *crashFile) writeBy(path uint64, d *testDisk, p []byte, off int64) error {
	f.outdated.Store(true)
	end, saved := d.BeginWrite(f.describe(d, path))
	f.touch(!saved)
	defer f.open(d)
	defer end()
	return writeDisk(d, p, off)
}

func (f *crashFile) write(d *testDisk, p []byte, off int64) error {
	if p[0]%32 != 1 { // Most runs leave the file alone.
		return nil
	}
	return f.writeBy(firstPath, d, p, off)
}

// cutPower keeps the newest times or the oldest, which are the two that mislead.
func (f *crashFile) cutPower(random *rand.Rand, s *source) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(s.unsynced) == 0 {
		f.version = f.durable
	} else if f.durable = f.version; random.IntN(4) > 0 {
		s.unsynced = nil
	}
}

// replace is a change while the daemon is down.
func (f *crashFile) replace() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.versions++
	f.version, f.durable = f.versions, f.versions
}
