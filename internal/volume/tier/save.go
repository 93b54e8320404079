package tier

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"
)

const (
	// revokeTimeout is how long a change of a source waits for the tier's disk.
	revokeTimeout = 5 * time.Second
	// recordWear is what the disk writes when one record changes.
	recordWear = 4096
)

var (
	errIndexStalled = fmt.Errorf("it has not answered for %v", revokeTimeout)
	errStillLoading = errors.New("the tier's index is still loading")
)

// persistence keeps the index file in step with the index. Tier.mu guards it.
type persistence struct {
	loaded        bool
	recordsLoaded int
	// Until the index is loaded, these list what the loader must leave out.
	revokedEarly []blockRange
	obsolete     map[uint32]bool // shares

	dirty        map[segmentID]struct{} // whose records are out of date
	seals        [maxSeals]seal
	sealsChanged bool

	// Revocations are numbered. Those up to durable have reached the disk.
	revocations, durable uint64
	saved                chan struct{} // closed and replaced after each try
	indexErr             error
}

type blockRange struct{ first, count uint64 }

// The first revocation stands for loading, and for whatever an earlier run wrote
// to the index file without syncing it.
func newPersistence() persistence {
	return persistence{obsolete: map[uint32]bool{}, dirty: map[segmentID]struct{}{}, revocations: 1, saved: make(chan struct{})}
}

// runIndexer loads the index, and then saves it until the writer has stopped.
func (t *Tier) runIndexer(loaded chan<- struct{}) {
	defer close(t.indexerDone)
	t.loadRecords()
	close(loaded)
	for tick := time.Tick(tickInterval); ; {
		t.save()
		select {
		case <-t.writerDone:
			t.save()
			t.save() // for the blocks that waited for their marks
			return
		case <-t.wakeIndexer:
		case <-tick:
		}
	}
}

// save writes the records that have changed, and syncs the index file.
func (t *Tier) save() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.loaded || len(t.dirty) == 0 && !t.sealsChanged && !t.marksChanged && t.durable == t.revocations && t.indexErr == nil {
		return
	}
	revocations, ids := t.revocations, slices.Sorted(maps.Keys(t.dirty))
	t.dirty = map[segmentID]struct{}{}
	t.wear.add(time.Now(), int64(1+len(ids))*recordWear)
	marks := t.marksToSave()
	err := t.writeIndex(t.encodeHeader(marks), 0)
	listed, record := make([]uint32, len(ids)), make([]byte, recordSize)
	for i := 0; i < len(ids) && err == nil; i++ {
		listed[i] = t.encodeRecord(ids[i], record)
		err = t.writeIndex(record, recordOffset(ids[i]))
	}
	if err == nil {
		t.mu.Unlock()
		err = t.files.index.Flush()
		t.mu.Lock()
	}
	if err == nil {
		t.durable, t.savedMarks = revocations, *marks
		if t.oldMarks != (tagSet{}) {
			t.oldMarks, t.marksChanged = tagSet{}, true
		}
		for i, id := range ids {
			t.unrecord(id, listed[i])
		}
		wake(t.wakeWriter)
	} else {
		// After a failed sync the kernel may have dropped any of these writes.
		for _, id := range ids {
			t.dirty[id] = struct{}{}
		}
		t.sealsChanged = true
	}
	t.report("save the tier's index", &t.indexErr, err)
	close(t.saved)
	t.saved = make(chan struct{})
}

// writeIndex releases the lock meanwhile.
func (t *Tier) writeIndex(p []byte, offset int64) error {
	t.mu.Unlock()
	defer t.mu.Lock()
	_, err := t.files.index.WriteAt(p, offset)
	return err
}

// encodeHeader ends after the last part that has changed.
func (t *Tier) encodeHeader(marks *tagSet) []byte {
	header := make([]byte, markOffset)
	copy(header, t.title())
	t.wear.encode(header[wearOffset:])
	t.sign(header[wearOffset:], wearOffset)
	if !t.sealsChanged && !t.marksChanged {
		return header
	}
	t.marksChanged = false
	t.wear.add(time.Now(), sealOffset-recordWear)
	for part := range slices.Chunk(marks[:], marksPerSector) {
		offset := len(header)
		header = append(append(header, part...), make([]byte, checksumSize)...)
		t.sign(header[offset:], int64(offset))
	}
	if !t.sealsChanged {
		return header
	}
	t.sealsChanged = false
	t.wear.add(time.Now(), headerSize-sealOffset)
	header = append(header, make([]byte, headerSize-sealOffset)...)
	for i, s := range t.seals {
		if offset := int64(sealOffset + i*sealSize); s != (seal{}) {
			le.AppendUint64(le.AppendUint64(le.AppendUint64(le.AppendUint64(header[:offset], s.key), s.name), s.proof), s.nonce)
			t.sign(header[offset:][:sealSize], offset)
		}
	}
	return header
}

// encodeRecord lists the blocks that may outlive this run, and returns a bit for each.
func (t *Tier) encodeRecord(id segmentID, record []byte) (listed uint32) {
	clear(record)
	for i := range t.perSegment {
		e := &t.entriesOf(id)[i]
		if e.flags&^recorded != live || t.byPartition[e.share].volatile {
			continue
		}
		tag := t.tagOf[e.frame]
		if t.marked[tag] > 0 && !t.savedMarks.has(tag) { // The mark must be durable first.
			t.dirty[id] = struct{}{}
			continue
		}
		field := le.AppendUint32(le.AppendUint64(record[:i*entrySize], e.position), e.stamp)
		le.AppendUint16(le.AppendUint32(field, t.byPartition[e.share].id), uint16(tag))
		e.flags |= recorded
		listed |= 1 << i
	}
	t.sign(record, recordOffset(id))
	return listed
}

// unrecord frees the slots of the dead entries that a durable record leaves out.
func (t *Tier) unrecord(id segmentID, listed uint32) {
	for i := range t.perSegment {
		if s := t.firstSlot(id) + slot(i); listed&(1<<i) == 0 && t.entries[s].flags&(live|recorded) == recorded {
			t.unlink(s)
		}
	}
}

// revoke gives up a range of a device's blocks. The index file follows soon: see
// awaitRevocations. The caller holds the lock, which may be released meanwhile.
func (d *Device) revoke(r blockRange) {
	t := d.tier
	if !t.loaded && !d.share.volatile {
		t.revokedEarly, d.waitsForLoad = append(t.revokedEarly, r), true
	}
	if t.killRange(r.first, r.count) && !d.share.volatile {
		d.needSave()
	}
}

// needSave makes the device's next change wait for a save that starts after now.
func (d *Device) needSave() {
	d.tier.revocations++
	d.revocation = d.tier.revocations
	wake(d.tier.wakeIndexer)
}

// awaitRevocations returns once no crash can bring back the blocks that the device
// has revoked. It fails if the tier's disk does. A promised disk has no other way to
// go on, so it waits longer. The caller holds the lock, which is released meanwhile.
func (d *Device) awaitRevocations() error {
	t, needed := d.tier, d.revocation
	if t.durable >= needed {
		return nil
	}
	timeout, progress := time.After(revokeTimeout), t.recordsLoaded
	for tried := false; t.durable < needed; tried = true {
		if t.indexErr != nil && (tried || !d.promised) {
			return fmt.Errorf("cannot revoke the tier's copy: %v; mend the tier's disk, or delete the tier and restart: %w", t.indexErr, syscall.EIO) //nolint:errorlint // a full tier is no full device
		}
		saved, stalled := t.saved, false
		t.mu.Unlock()
		select {
		case <-saved:
		case <-timeout:
			stalled = true
		}
		t.mu.Lock()
		switch {
		case !stalled:
		case t.loaded || t.recordsLoaded == progress:
			t.report("save the tier's index", &t.indexErr, errIndexStalled)
		case !d.promised:
			return errStillLoading
		default:
			timeout, progress = time.After(revokeTimeout), t.recordsLoaded
		}
	}
	return nil
}
