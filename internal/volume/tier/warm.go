package tier

import "time"

// Warm makes the tier take the device's blocks at their first miss, and keep
// them until end is called. A warm would otherwise pass for a scan. It returns
// how many bytes there is room for.
func (d *Device) Warm() (room int64, end func()) {
	if d == nil {
		return 0, func() {}
	}
	t := d.tier
	t.mu.Lock()
	defer t.mu.Unlock()
	if d.source.Bypassed || t.loaded && !t.mayWrite() {
		return 0, func() {}
	}
	d.warms++
	return int64(t.mostHeld()) * t.blockSize, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if d.warms--; d.warms == 0 {
			for _, frame := range d.held {
				t.pool.Release(frame) // It does nothing if the block has gone.
			}
			d.held = nil
		}
	}
}

// mostHeld leaves a tenth of the tier to other devices.
func (t *Tier) mostHeld() int { return len(t.slotOf) - len(t.slotOf)/10 }

// holdIfWarming follows the storing of a block. The caller holds the lock.
func (d *Device) holdIfWarming(position uint64) {
	if t := d.tier; d.warms > 0 && len(d.held) < t.mostHeld() {
		frame := t.entries[t.find(position)].frame
		t.pool.Hold(frame)
		d.held = append(d.held, frame)
	}
}

// AwaitWriter waits a little while the tier is behind with its writes, since it
// would leave out the blocks of the next read.
func (d *Device) AwaitWriter() {
	if d == nil {
		return
	}
	t := d.tier
	isBehind := func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		return d.warms > 0 && t.writeErr == nil && (!t.loaded || len(t.batches) > len(t.heads) || len(t.free) < minReserve)
	}
	for deadline := time.Now().Add(time.Second); isBehind() && time.Now().Before(deadline); {
		wake(t.wakeWriter)
		time.Sleep(time.Millisecond)
	}
}
