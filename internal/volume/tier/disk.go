package tier

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
)

// checkpointInterval is how long after a disk's last write its blocks are sure
// to outlive a crash.
const checkpointInterval = 2 * time.Second

// Disk describes a device that is one run of bytes.
type Disk struct {
	Name string
	// Source is its path, or a remote's address in one fixed spelling.
	Source string
	// Inode is that of the file that was opened, or zero if it is no regular file.
	Inode uint64
	// Exclusive is the user's promise that nothing else writes the source.
	Exclusive bool
	// Leased is set if another node is the disk's home. Its blocks then last
	// only for this run.
	Leased bool
	Pages  *cache.Object
}

// A seal says that the blocks named by nonce are those of the source named by key,
// as long as the source shows the same proof. For an image file, the proof is its
// inode, size and times. For an exclusive disk it is the promise, if the disk is no
// file or is being written.
type seal struct{ key, name, proof, nonce uint64 }

type disk struct {
	Disk
	key, name uint64
	leave     func()
	// writing is set while an exclusive disk's seal is the promise. Tier.mu guards it.
	writing bool
	// outdated is set once no seal matches the image any more, and sealed counts the
	// checkpoints that have undone that. Tier.mu guards them.
	outdated bool
	sealed   uint64
	watch    watch
	// checkpointing is held across I/O on the source.
	checkpointing sync.Mutex
}

// AddDisk puts the tier below a disk. A nil tier returns nil.
func (t *Tier) AddDisk(c Disk) *Device {
	if t == nil {
		return nil
	}
	k := &disk{Disk: c, key: hash(identify(c.Source)), name: hash(c.Name), watch: watch{stamp: c.writeStamp()}}
	// An earlier run may have left writes that the source has not made durable, and
	// the tier must not record bytes that a power cut could take from the source.
	proof := k.proof()
	if proof != 0 && c.Pages.FlushRange(0, 0) != nil {
		proof = 0
	}
	d := t.resume(k, proof)
	if d != nil {
		// A disk may grow, so it has no end here, and a partial last block is not stored.
		o := d.object(Name{}, maxOffset, func() bool { return true })
		tier := o.asTier()
		tier.Changing = o.changing
		k.leave = c.Pages.AddTier(tier)
	}
	return d
}

// resume takes up the disk's old blocks if its seal matches, and else drops them.
func (t *Tier) resume(k *disk, proof uint64) *Device {
	t.mu.Lock()
	defer t.mu.Unlock()
	var old seal
	if s := t.findSeal(k.key); s != nil {
		old = *s
	}
	nonce := old.nonce
	if proof == 0 || proof != old.proof && (!k.Exclusive || old.proof != k.promise()) {
		nonce = rand.Uint64()
	}
	d := t.addDevice(k.Name, nonce)
	if d == nil {
		return nil
	}
	d.disk, d.share.volatile = k, proof == 0
	// The seal of an earlier promise would still match after this run's writes.
	d.promised = k.Exclusive && proof != 0 || old.proof == k.promise()
	if proof == 0 && old == (seal{}) {
		d.revocation = 0
	} else if renewed := (seal{k.key, k.name, proof, nonce}); renewed != old {
		t.setSeal(renewed)
		d.needSave()
	}
	// A name that comes back with another source may be the same disk, reached by
	// another way. This run's writes would then outdate the blocks under the old key.
	for i := range t.seals {
		if s := t.seals[i]; s.name == k.name && s.key != k.key {
			t.seals[i], t.sealsChanged = seal{}, true
			d.needSave()
			t.dropShare(shareID(s.nonce))
		}
	}
	if old != (seal{}) && nonce != old.nonce {
		t.dropShare(shareID(old.nonce))
	}
	return d
}

// identify names a block device by its serial number if it has one, since names
// such as /dev/sdb can swap between boots.
func identify(source string) string {
	var stat unix.Stat_t
	if unix.Stat(source, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return source
	}
	read := func(name string) string {
		text, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s", unix.Major(stat.Rdev), unix.Minor(stat.Rdev), name)) // most are absent
		return string(text)
	}
	whole := ""
	if read("partition") != "" {
		whole = "../"
	}
	for _, name := range []string{"dm/uuid", "md/uuid", "loop/backing_file", "wwid", "device/wwid", "serial"} {
		if id := read(whole + name); strings.TrimSpace(id) != "" {
			return name + id + read("start") + read(whole+"loop/offset")
		}
	}
	return source
}

func (k *disk) promise() uint64 { return hash("exclusive", uint64(k.Pages.Size()), k.Inode) | 1 }

// proof returns what shows that the source is unchanged, or zero if nothing does.
func (k *disk) proof() uint64 {
	if k.Leased {
		return 0
	} else if proof := k.fileProof(); proof != 0 || !k.Exclusive {
		return proof
	}
	return k.promise()
}

// fileProof waits until a change of the file could no longer get the same times.
func (k *disk) fileProof() uint64 {
	var stat syscall.Stat_t
	if k.Inode == 0 || syscall.Stat(k.Source, &stat) != nil || stat.Ino != k.Inode {
		return 0
	}
	changed := time.Unix(stat.Ctim.Unix())
	if changed.Year() <= 1980 {
		return 0
	}
	time.Sleep(timeToSettle(changed))
	return hash("file", stat.Ino, uint64(stat.Size), uint64(stat.Mtim.Nano()), uint64(stat.Ctim.Nano())) | 1
}

// timeToSettle returns how long a change could still leave a file with that ctime.
func timeToSettle(changed time.Time) time.Duration {
	tick := 20 * time.Millisecond
	if changed.Nanosecond() == 0 {
		tick = 2 * time.Second // as on FAT
	}
	return min(tick-time.Since(changed), tick)
}

// findSeal runs under the lock.
func (t *Tier) findSeal(key uint64) *seal {
	if i := slices.IndexFunc(t.seals[:], func(s seal) bool { return s.key == key }); i >= 0 {
		return &t.seals[i]
	}
	return nil
}

// setSeal removes the source's seal if the proof is zero. In a full table it
// replaces any seal, whose disk then starts cold. The caller holds the lock.
func (t *Tier) setSeal(s seal) {
	place := cmp.Or(t.findSeal(s.key), t.findSeal(0), &t.seals[rand.IntN(len(t.seals))])
	if s.proof == 0 {
		s = seal{}
	}
	if *place != s {
		*place, t.sealsChanged = s, true
	}
}

// changing is the tier's [cache.Tier.Changing] for a disk.
func (o *object) changing(off, length int64) error {
	o.tier.mu.Lock()
	defer o.tier.mu.Unlock()
	o.checkOutsideWrite()
	o.disk.watch = watch{}
	defer func() { o.disk.watch = watch{} }() // The wait below may outlast checkpoints.
	if !o.written && !o.share.volatile {
		o.written = true
		go o.checkpointUntilClosed()
	}
	if k := o.disk; k.Exclusive && !k.writing && !o.share.volatile {
		k.writing = true
		o.tier.setSeal(seal{k.key, k.name, k.promise(), o.nonce})
	}
	o.revoke(o.blocks(off, length))
	err := o.awaitRevocations()
	if err == nil || o.promised {
		return err
	} else if o.disk.outdated || o.disk.Leased {
		return nil
	}
	sealed := o.disk.sealed
	o.tier.mu.Unlock()
	err = o.disk.outdate()
	o.tier.mu.Lock()
	o.disk.outdated = err == nil && sealed == o.disk.sealed
	return err
}

// outdate is [Outdate] for an image file. Other disks have no version.
func (c Disk) outdate() error {
	if c.Inode == 0 {
		return nil
	}
	image, err := os.Open(c.Source)
	if err != nil {
		return fmt.Errorf("cannot outdate the tier's copy: %w", err)
	}
	defer image.Close()
	return Outdate(int(image.Fd()))
}

func (d *Device) checkpointUntilClosed() {
	for closed := false; !closed; {
		time.Sleep(checkpointInterval)
		d.tier.mu.Lock()
		closed = d.closed
		d.tier.mu.Unlock()
		if !closed {
			d.checkpoint(false)
		}
	}
}

// Checkpoint lets the blocks of a device that has been written outlive this run.
// Call it after the last write. It also happens by itself from time to time.
func (d *Device) Checkpoint() {
	switch {
	case d == nil:
	case d.disk != nil:
		d.checkpoint(true)
	default:
		d.tier.mu.Lock()
		defer d.tier.mu.Unlock()
		for _, fs := range slices.Collect(maps.Values(d.directory.fileSystems)) {
			fs.sync()
		}
	}
}

func (d *Device) checkpoint(last bool) {
	t := d.tier
	d.disk.checkpointing.Lock()
	defer d.disk.checkpointing.Unlock()
	t.mu.Lock()
	d.disk.watch.quiet++
	d.checkOutsideWrite()
	written, positions := d.written, d.unflushed
	d.unflushed = nil
	d.swapFlag(positions, unflushed, flushing)
	t.mu.Unlock()
	if !written {
		return
	}
	// A block that was read after a write is recorded only once the source has made
	// that write durable. Otherwise the two could disagree after a power cut.
	var err error
	if len(positions) > 0 {
		err = d.disk.Pages.FlushRange(0, 0)
	}
	proof := d.disk.proof()

	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		d.swapFlag(positions, flushing, 0)
	}
	// The new proof vouches for every write so far, so each must have been revoked.
	if proof != 0 && (last || !d.disk.Exclusive) && d.awaitRevocations() == nil && t.indexErr == nil && t.loaded && !d.closed {
		d.disk.writing, d.disk.outdated = false, false
		d.disk.sealed++
		t.setSeal(seal{d.disk.key, d.disk.name, proof, d.nonce})
	}
}

// swapFlag runs under the lock.
func (d *Device) swapFlag(positions []uint64, from, to uint8) {
	t := d.tier
	for i, position := range positions {
		if s := t.find(position); s != 0 && t.entries[s].flags&from != 0 {
			if t.entries[s].flags ^= from | to; to == 0 {
				t.dirty[t.segmentOf(s)] = struct{}{}
			}
		}
		t.yieldLock(uint64(i))
	}
}
