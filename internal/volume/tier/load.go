package tier

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/ballastcache/ballast/cache/policy"
)

// recordsPerRead is how much of the index file is loaded at a time.
const recordsPerRead = 1024

// loadHeader must succeed. A seal that could not be read could not be revoked.
func (t *Tier) loadHeader() error {
	header := make([]byte, headerSize)
	if _, err := t.files.index.ReadAt(header, 0); err != nil {
		return fmt.Errorf("cannot read the tier's index: %w; check its disk, or delete %s", err, t.config.Dir)
	}
	if err := t.checkTitle(header[:titleSize]); err != nil {
		t.config.Log.Warn("the tier discards what it cannot read", "tier", t.config.Dir, "cause", err)
	}
	if part := header[wearOffset:][:wearSize]; t.isIntact(part, wearOffset) {
		t.wear.decode(part)
	}
	for i := range markSectors {
		offset := int64(markOffset + i*sectorSize)
		part := header[offset:][:sectorSize]
		if !t.isIntact(part, offset) { // Any of its files may have been marked.
			part = bytes.Repeat([]byte{0xff}, sectorSize)
		}
		copy(t.oldMarks[i*marksPerSector:], part[:marksPerSector])
	}
	for offset := int64(sealOffset); offset+sealSize <= headerSize; offset += sealSize {
		if part := header[offset:][:sealSize]; t.isIntact(part, offset) {
			t.seals[(offset-sealOffset)/sealSize] = seal{key: le.Uint64(part), name: le.Uint64(part[8:]), proof: le.Uint64(part[16:]), nonce: le.Uint64(part[24:])}
		}
	}
	t.sealsChanged = true // so that damaged ones are overwritten
	return nil
}

// loadRecords fills the index. Reads are served from what it has loaded so far.
func (t *Tier) loadRecords() {
	buffer, empty := make([]byte, recordsPerRead*recordSize), make([]byte, recordSize)
	for first := 0; first < len(t.segments); first += recordsPerRead {
		select {
		case <-t.stop:
			return
		default:
		}
		records := buffer[:min(recordsPerRead, len(t.segments)-first)*recordSize]
		_, err := t.files.index.ReadAt(records, recordOffset(segmentID(first)))
		id := segmentID(first)
		for record := range slices.Chunk(records, recordSize) {
			if err != nil || !bytes.Equal(record, empty) {
				t.loadRecord(id, record, err == nil && t.isIntact(record, recordOffset(id)))
			}
			id++
		}
		t.mu.Lock()
		t.recordsLoaded = int(id)
		t.mu.Unlock()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	// The list may grow while killRange has released the lock.
	for len(t.revokedEarly) > 0 {
		r := t.revokedEarly[0]
		t.revokedEarly = t.revokedEarly[1:]
		t.killRange(r.first, r.count)
	}
	for id := segmentID(len(t.segments)) - 1; id >= 0; id-- {
		t.release(id)
	}
	t.loaded, t.revokedEarly, t.obsolete = true, nil, nil
}

func (t *Tier) loadRecord(id segmentID, record []byte, intact bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !intact {
		// It is overwritten before any source changes, in case it reads well later.
		t.dirty[id] = struct{}{}
		return
	}
	for i := range t.perSegment {
		field := record[i*entrySize:]
		e, shareID := entry{position: le.Uint64(field), stamp: le.Uint32(field[8:]), flags: recorded}, le.Uint32(field[12:])
		tag := tag(le.Uint16(field[16:]))
		if shareID == 0 || tag >= tags {
			continue
		}
		// A block is listed twice if the daemon stopped while it was being moved.
		if sh := t.shareFor(shareID); sh != nil && !t.obsolete[shareID] && !t.oldMarks.has(tag) && t.find(e.position) == 0 {
			var ok bool
			if e.frame, ok = t.takeFrame(sh, e.position, tag, policy.Write); ok {
				e.share, e.flags = uint16(sh.partition), recorded|live
			}
		}
		if e.flags&live == 0 {
			t.dirty[id] = struct{}{}
		}
		t.link(t.firstSlot(id)+slot(i), e)
	}
}
