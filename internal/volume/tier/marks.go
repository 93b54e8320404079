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

// writeBackTime is how long after a change the kernel is taken to have made it
// durable. Its default is 35 seconds.
const writeBackTime = 10 * time.Minute

// tag is a file's bit among the marks. Zero stands for a disk, and is never marked.
type tag uint16

func tagOf(inode uint64) tag { return tag(1 + hash("tag", inode)%(tags-1)) }

type tagSet [tags / 8]byte

func (s *tagSet) add(t tag)      { s[t/8] |= 1 << (t % 8) }
func (s *tagSet) has(t tag) bool { return t != 0 && s[t/8]&(1<<(t%8)) != 0 }

// marks is the state of the marks of all devices. Tier.mu guards it.
type marks struct {
	marked       map[tag]int // on how many file systems of devices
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
	sync        func(fileSystem uint64) error
	fileSystems map[uint64]*fileSystem
}

type mark struct {
	writers int
	used    time.Time // only a later sync ends the mark
}

// AddDirectory gives a directory device a share. Its files are added one by one.
// sync must make the bytes and times on one of their file systems durable, or return
// [errors.ErrUnsupported]. A nil tier returns nil.
func (t *Tier) AddDirectory(name, source string, sync func(fileSystem uint64) error) *Device {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	d := t.addDevice(name, hash("directory "+source))
	if d != nil {
		d.directory = &directory{sync: sync, fileSystems: map[uint64]*fileSystem{}}
	}
	return d
}

// fileSystem runs under the lock.
func (d *Device) fileSystem(id uint64) *fileSystem {
	fs := d.directory.fileSystems[id]
	if fs == nil {
		fs = &fileSystem{device: d, id: id, marks: map[tag]*mark{}}
		d.directory.fileSystems[id] = fs
	}
	return fs
}

// File describes one version of a file in a directory.
type File struct {
	Name Name
	// FileSystem is its device number.
	FileSystem, Inode uint64
	Size              int64
	// Changed is its ctime.
	Changed time.Time
	// InImage is set if it lies in a read-only image, whose builder chose its times.
	InImage bool
}

// AddFile puts the tier below one version of a file, until release is called.
// current must turn false before the file stops being that version, and must not block.
func (d *Device) AddFile(f File, pages *cache.Object, current func() bool) (release func()) {
	// The next build of an image may have other bytes under the same times. Below an
	// overlay, only an early time gives an image away.
	// A file with coarse times may change again without showing it.
	if d == nil || f.Size == 0 || f.InImage || f.Changed.Year() <= 1980 || f.Changed.Nanosecond() == 0 && timeToSettle(f.Changed) > 0 {
		return func() {}
	}
	o := d.object(f.Name, f.Size, current)
	if o.tag = tagOf(f.Inode); time.Since(f.Changed) < writeBackTime {
		o.changed, o.changedOn = f.Changed, f.FileSystem
	}
	return pages.AddTier(o.asTier())
}

// markIfUnsynced follows the storing of a block. The caller holds the lock.
func (o *object) markIfUnsynced() {
	// A write sets the file's times first, and may take a while to copy its bytes.
	const longestWrite = 2 * time.Second
	if o.changed.IsZero() {
		return
	}
	if fs := o.fileSystem(o.changedOn); o.changed.Add(longestWrite).After(fs.durable) {
		fs.mark(o.tag)
		fs.urgent = true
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
	fs := d.fileSystem(f.FileSystem)
	m := fs.mark(tag)
	m.writers++
	end = func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		m.writers--
		fs.mark(tag)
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
func (fs *fileSystem) mark(tag tag) *mark {
	t := fs.device.tier
	m := fs.marks[tag]
	if m == nil {
		m = new(mark)
		fs.marks[tag] = m
		t.marked[tag]++
		t.marksChanged = true
	}
	if m.used = time.Now(); !fs.syncing {
		fs.syncing = true
		go fs.syncWhileMarked()
	}
	return m
}

// endMarks is told that what was written before some time is durable. It runs under the lock.
func (fs *fileSystem) endMarks(durable time.Time) {
	t := fs.device.tier
	fs.durable = durable
	for tag, m := range fs.marks {
		if m.writers > 0 || !m.used.Before(durable) {
			continue
		}
		delete(fs.marks, tag)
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
