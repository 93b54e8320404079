package tier

import (
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/volume/tier/admission"
)

// Device is one disk or directory in the tier. Its methods do nothing if it is nil.
type Device struct {
	tier *Tier
	log  *slog.Logger
	// nonce is part of the name of each of the device's objects.
	nonce     uint64
	share     *share
	promised  bool // nothing but the index says whether its blocks are current
	readBytes atomic.Uint64
	disk      *disk      // nil for a directory
	directory *directory // nil for a disk

	// Guarded by Tier.mu.
	source       admission.Source
	announced    bool   // that the tier is bypassed
	drops        uint64 // a read that began before a drop is not stored
	revocation   uint64 // the device's latest
	waitsForLoad bool   // the loader may still add blocks that were revoked
	written      bool
	unflushed    []uint64 // positions
	closed       bool
	warms        int // See [Device.Warm].
	held         []policy.Frame
}

// addDevice returns nil if the tier can take no more. The caller holds the lock.
func (t *Tier) addDevice(name string, nonce uint64) *Device {
	sh := t.shareFor(shareID(nonce))
	if sh == nil {
		return nil
	}
	sh.users++
	return &Device{tier: t, log: t.config.Log.With("device", name), nonce: nonce, share: sh, revocation: 1}
}

func shareID(nonce uint64) uint32 { return max(uint32(nonce), 1) }

// Name stands for one version of one file. A disk's one object has the zero Name.
type Name struct{ High, Low uint64 }

const maxOffset = 1 << 62

// object is a disk, or one version of a file.
type object struct {
	*Device
	base, seed uint64
	size       int64
	current    func() bool
	tag        tag
	// changed is the ctime of a file that may not be durable yet on the file system
	// changedOn. Tier.mu guards it.
	changed   time.Time
	changedOn uint64
}

func (d *Device) object(name Name, size int64, current func() bool) *object {
	return &object{Device: d, base: hash("base", d.nonce, name.High, name.Low), seed: hash("seed", d.nonce, name.High, name.Low), size: size, current: current}
}

// blocks returns the blocks that a range of bytes overlaps.
func (o *object) blocks(off, length int64) blockRange {
	first, end := off/o.tier.blockSize, (off+min(length, o.size-off)+o.tier.blockSize-1)/o.tier.blockSize
	return blockRange{o.base + uint64(first), uint64(max(end-first, 0))}
}

// asTier returns the hooks that disks and files have in common.
func (o *object) asTier() cache.Tier {
	t := o.tier
	return cache.Tier{Reader: o.reader, Widen: o.widen, BlockPages: t.blockSize / int64(t.config.PageSize), Dropping: func(off, length int64) {
		t.mu.Lock()
		defer t.mu.Unlock()
		o.drops++
		o.revoke(o.blocks(off, length))
	}}
}

// Read fills p if the tier has all of it, for a peer. What lies past the object's
// end, in its last block, reads as zeroes.
func (d *Device) Read(name Name, p []byte, off int64) bool {
	if d == nil || off < 0 || off > maxOffset {
		return false
	}
	gap, _ := d.object(name, 0, nil).read(p, off)
	if gap.start == gap.end {
		d.readBytes.Add(uint64(len(p)))
	}
	return gap.start == gap.end
}

// ReadBytes returns how many bytes the tier has served. It takes no lock.
func (d *Device) ReadBytes() uint64 {
	if d == nil {
		return 0
	}
	return d.readBytes.Load()
}

// Holds returns how many bytes the tier has of one version of a file. It reads nothing.
func (d *Device) Holds(f File) (bytes int64) {
	if d == nil {
		return 0
	}
	t, blocks := d.tier, d.object(f.Name, f.Size, nil).blocks(0, f.Size)
	for turn := uint64(0); turn < blocks.count; turn += slotsPerTurn {
		t.mu.Lock()
		for block := turn; block < min(turn+slotsPerTurn, blocks.count); block++ {
			if t.find(blocks.first+block) != 0 {
				bytes += min(t.blockSize, f.Size-int64(block)*t.blockSize)
			}
		}
		t.mu.Unlock()
	}
	return bytes
}

// Drop forgets all of the device's blocks, in the index file too.
func (d *Device) Drop() {
	if d == nil {
		return
	}
	d.tier.mu.Lock()
	defer d.tier.mu.Unlock()
	d.drop()
}

// drop runs under the lock, which is released meanwhile.
func (d *Device) drop() {
	d.drops++
	d.tier.dropShare(d.share.id)
	d.needSave()
	_ = d.awaitRevocations() // the tier's own failure is in the log and the status
}

// dropShare runs under the lock, and releases it now and then.
func (t *Tier) dropShare(id uint32) {
	if !t.loaded {
		t.obsolete[id] = true
	}
	if sh := t.shares[id]; sh != nil && sh.blocks > 0 {
		t.killWhere(func(e *entry) bool { return t.byPartition[e.share] == sh })
	}
}

// SetWeight multiplies the waiting that the device's blocks save. Zero means 1.
func (d *Device) SetWeight(weight float64) {
	if d == nil {
		return
	}
	d.tier.mu.Lock()
	defer d.tier.mu.Unlock()
	if !d.closed {
		_ = d.tier.pool.SetPartition(d.share.partition, d.share.config(weight)) // the cache has accepted the same weight
	}
}

// DeviceStatus describes a device's use of the tier.
type DeviceStatus struct {
	// ReadBytes is how much the tier has supplied, to the cache and to peers.
	ReadBytes uint64
	Resident  int64
	// Note says in a sentence what is out of the ordinary, if anything is.
	Note string
}

// Status never waits for the tier's disk.
func (d *Device) Status() DeviceStatus {
	if d == nil {
		return DeviceStatus{}
	}
	d.tier.mu.Lock()
	defer d.tier.mu.Unlock()
	s := DeviceStatus{ReadBytes: d.readBytes.Load(), Resident: int64(d.share.blocks) * d.tier.blockSize}
	switch {
	case d.source.Bypassed || d.source.IsKnown() && !d.source.Storing:
		s.Note = "Takes no room in the tier: its source is about as fast, or faster."
	case d.disk != nil && !d.disk.Leased && d.share.volatile:
		s.Note = "Starts cold in the tier, which cannot tell whether it changed meanwhile: if only Ballast writes it, add the option exclusive."
	}
	return s
}

// Close ends the device's use of the tier. Its blocks stay, for when it is back.
// Nothing may write the device any more.
func (d *Device) Close() {
	if d == nil {
		return
	}
	if d.disk != nil {
		d.disk.leave()
	}
	t := d.tier
	t.mu.Lock()
	defer t.mu.Unlock()
	if d.closed {
		return
	}
	if d.closed = true; d.share.volatile {
		t.dropShare(d.share.id)
	}
	d.share.users--
}
