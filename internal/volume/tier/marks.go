package tier

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
)

// A file's version names its bytes only once both are durable. Until then, a power
// cut can keep the new bytes with any earlier version, or the new version with the
// old bytes. So the index file marks each file that Ballast is writing, or that was
// stored soon after it changed, until the source has been synced. The next start
// discards the blocks of every marked file.
//
// A mark is one bit, chosen by the inode number, so it covers every path and
// version of the file. Files that share a bit only lose each other's blocks.

const (
	// writeBackTime is how long after a change the kernel is taken to have made it
	// durable. Its default is 35 seconds.
	writeBackTime = 10 * time.Minute
	// lazySync is how long a mark may stay if it puts no new block at risk. By then,
	// a sync has little left to write.
	lazySync = 40 * time.Second
	// A source is synced for at most one part in syncShare of the time.
	syncShare = 10
)

// tag is a file's bit among the marks. Zero stands for a disk, and is never marked.
type tag uint16

func tagOf(inode uint64) tag { return tag(1 + hash("tag", inode)%(tags-1)) }

type tagSet [tags / 8]byte

func (s *tagSet) add(t tag)      { s[t/8] |= 1 << (t % 8) }
func (s *tagSet) has(t tag) bool { return t != 0 && s[t/8]&(1<<(t%8)) != 0 }

// marks is the state of the marks of all devices. Tier.mu guards it.
type marks struct {
	marked       map[tag]int // by how many devices
	marksChanged bool
	// savedMarks are certain to be in the index file.
	savedMarks tagSet
	// oldMarks were found at the start. They stay until their blocks are unlisted.
	oldMarks tagSet
	// storedTags have had a block in this run.
	storedTags tagSet
}

// directory is the part of a [Device] that only a directory has. Tier.mu guards it.
type directory struct {
	sync    func() error
	marks   map[tag]*mark
	syncs   uint64    // how many have begun
	synced  time.Time // when the last good one began
	syncing bool      // [Device.syncWhileMarked] runs
	urgent  bool      // a marked file has new blocks
}

type mark struct {
	writers int
	syncs   uint64 // the device's count at the last use; only a later sync ends the mark
}

// AddDirectory gives a directory device a share. Its files are added one by one.
// sync must make their bytes and times durable. A nil tier returns nil.
func (t *Tier) AddDirectory(name, source string, sync func() error) *Device {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	d := t.addDevice(name, hash("directory "+source))
	if d != nil {
		d.directory = &directory{sync: sync, marks: map[tag]*mark{}}
	}
	return d
}

// File describes one version of a file in a directory.
type File struct {
	Name  Name
	Inode uint64
	Size  int64
	// Changed is its ctime.
	Changed time.Time
}

// AddFile puts the tier below one version of a file, until release is called.
// current must turn false before the file stops being that version, and must not block.
func (d *Device) AddFile(f File, pages *cache.Object, current func() bool) (release func()) {
	// Read-only images often give every file the same early time, whatever is in it.
	// A file with coarse times may change again without showing it.
	if d == nil || f.Size == 0 || f.Changed.Year() <= 1980 || f.Changed.Nanosecond() == 0 && timeToSettle(f.Changed) > 0 {
		return func() {}
	}
	o := d.object(f.Name, f.Size, current)
	if o.tag = tagOf(f.Inode); time.Since(f.Changed) < writeBackTime {
		o.changed = f.Changed
	}
	return pages.AddTier(o.asTier())
}

// markIfUnsynced follows the storing of a block. The caller holds the lock.
func (o *object) markIfUnsynced() {
	// A write sets the file's times first, and may take a while to copy its bytes.
	const longestWrite = 2 * time.Second
	if !o.changed.IsZero() && o.changed.Add(longestWrite).After(o.directory.synced) {
		o.mark(o.tag)
		o.directory.urgent = true
	}
	o.changed = time.Time{}
}

// BeginWrite is called before Ballast writes a file, and end after the last write.
// The file must not be added in between. If the mark could not be saved, the
// caller must use [Outdate] before it writes.
func (d *Device) BeginWrite(f File) (end func(), saved bool) {
	// Bytes that are added to an empty file cannot last without its new size.
	if d == nil || f.Size == 0 {
		return func() {}, true
	}
	t, tag := d.tier, tagOf(f.Inode)
	t.mu.Lock()
	defer t.mu.Unlock()
	m := d.mark(tag)
	m.writers++
	end = func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		m.writers--
		d.mark(tag)
	}
	if t.loaded && !t.storedTags.has(tag) && t.durable > 0 {
		return end, true
	}
	// A store into a mapping may leave the version as it is.
	d.revoke(d.object(f.Name, f.Size, nil).blocks(0, f.Size))
	if !t.savedMarks.has(tag) {
		d.needSave()
	}
	return end, d.awaitRevocations() == nil
}

// Outdate gives an open file new times and makes them durable, so that no crash
// can bring back a version that a tier has. It is for when the tier's own disk fails.
func Outdate(fd int) error {
	if err := errors.Join(unix.Futimes(fd, nil), unix.Fsync(fd)); err != nil {
		return fmt.Errorf("cannot outdate the tier's copy: %w", err)
	}
	return nil
}

// mark runs under the lock.
func (d *Device) mark(tag tag) *mark {
	t, dir := d.tier, d.directory
	m := dir.marks[tag]
	if m == nil {
		m = new(mark)
		dir.marks[tag] = m
		t.marked[tag]++
		t.marksChanged = true
	}
	if m.syncs = dir.syncs; !dir.syncing {
		dir.syncing = true
		go d.syncWhileMarked()
	}
	return m
}

// syncWhileMarked ends the device's marks in the background. Those that a closed
// device leaves stay in the index file.
func (d *Device) syncWhileMarked() {
	t, dir := d.tier, d.directory
	for last, rest := time.Now(), time.Duration(0); ; {
		select {
		case <-t.stop:
			return
		case <-time.After(tickInterval):
		}
		t.mu.Lock()
		dir.syncing = len(dir.marks) > 0 && !d.closed
		goOn, due := dir.syncing, dir.urgent && time.Since(last) >= rest || time.Since(last) >= lazySync
		t.mu.Unlock()
		if !goOn {
			return
		} else if due {
			began := time.Now()
			d.syncDirectory()
			last, rest = time.Now(), syncShare*time.Since(began)
		}
	}
}

// syncDirectory syncs the source, if that would end a mark.
func (d *Device) syncDirectory() {
	t, dir := d.tier, d.directory
	t.mu.Lock()
	defer t.mu.Unlock()
	worthwhile := false
	for _, m := range dir.marks {
		worthwhile = worthwhile || m.writers == 0
	}
	if dir.urgent = false; !worthwhile {
		return
	}
	dir.syncs++
	number, began := dir.syncs, time.Now()
	t.mu.Unlock()
	err := dir.sync()
	t.mu.Lock()
	if err != nil {
		// The source may have lost bytes that the tier has, and reports that only once.
		t.killWhere(func(e *entry) bool { return dir.marks[t.tagOf[e.frame]] != nil })
		return
	}
	dir.synced = began
	for tag, m := range dir.marks {
		if m.writers > 0 || m.syncs >= number {
			continue
		}
		delete(dir.marks, tag)
		if t.marked[tag]--; t.marked[tag] == 0 {
			delete(t.marked, tag)
			t.marksChanged = true
		}
	}
}

// marksToSave returns the marks that the index file is about to get. The caller
// holds the lock.
func (t *Tier) marksToSave() *tagSet {
	set := t.oldMarks
	for tag := range t.marked {
		set.add(tag)
	}
	for i := range set {
		t.savedMarks[i] &= set[i]
	}
	return &set
}
