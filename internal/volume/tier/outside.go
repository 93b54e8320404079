package tier

import "syscall"

// watch notices another program's write to an image file while Ballast is not writing
// it. The next checkpoint would otherwise vouch for that write as for Ballast's own.
// Tier.mu guards it.
type watch struct {
	// stamp is what the image must show until Ballast writes it, or zero if that is unknown.
	stamp uint64
	// quiet counts the checkpoints that have begun since Ballast last began a write.
	quiet int
}

// writeStamp changes with every write of an image file, and not with its owner or
// mode. It is zero if the source is not that file.
func (c Disk) writeStamp() uint64 {
	var stat syscall.Stat_t
	if c.Inode == 0 || syscall.Stat(c.Source, &stat) != nil || stat.Ino != c.Inode {
		return 0
	}
	return hash("written", uint64(stat.Size), uint64(stat.Mtim.Nano())) | 1
}

// checkOutsideWrite drops the disk's blocks if its stamp has changed. The caller
// holds the lock, which is released meanwhile.
func (d *Device) checkOutsideWrite() {
	t, w := d.tier, &d.disk.watch
	before := *w
	// A write that began just before the last checkpoint may have landed after it.
	if before.stamp == 0 && before.quiet < 2 {
		return
	}
	t.mu.Unlock()
	stamp := d.disk.writeStamp()
	t.mu.Lock()
	if stamp == 0 || *w != before {
		return
	}
	if w.stamp = stamp; before.stamp != 0 && before.stamp != stamp {
		d.log.Warn("another program has written the image, so the tier forgets it; run `ballast drop` to clear the memory too")
		d.drop()
	}
}
