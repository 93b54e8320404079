package tier

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ballastcache/ballast/internal/text/size"
)

// Numbers are little-endian. The data file is an area for timing reads, and then
// the segments. Each holds its blocks as a row of cells, so that a small read can
// fetch and check just what it needs:
//
//	cell    4 KiB of a block, a checksum (8 bytes), zeroes up to a multiple of 64
//
// The index file is a header and then one record for each segment:
//
//	header  title (64 bytes), wear (448), the marks (15 sectors), the seals (40 each)
//	record  for each block: position (8), stamp (4), share (4), tag (2); zeroes if none
//
// The wear, each sector of marks, each seal and each record end in a checksum, which
// also covers the title and their offset. So what another version or block size
// wrote counts as damaged, and the tier then starts empty. A later version must
// keep the first two words of the title, and read testdata/v1.
const (
	formatVersion = 1
	titleFormat   = "ballast-tier %d block=%d\n"

	sectorSize = 512
	cellData   = 4 * size.KiB
	// With this much, a block of cells is a whole number of sectors.
	cellSize      = cellData + 64
	storedSegment = segmentSize / cellData * cellSize

	titleSize      = 64
	wearOffset     = titleSize
	wearSize       = markOffset - wearOffset
	markOffset     = sectorSize
	markSectors    = 15
	marksPerSector = sectorSize - checksumSize // bytes
	tags           = markSectors * marksPerSector * 8
	sealOffset     = markOffset + markSectors*sectorSize
	sealSize       = 40
	headerSize     = 64 * size.KiB
	maxSeals       = (headerSize - sealOffset) / sealSize

	recordSize   = 1024
	entrySize    = 18
	checksumSize = 8
)

var le = binary.LittleEndian

func recordOffset(id segmentID) int64 { return headerSize + int64(id)*recordSize }

func (t *Tier) title() []byte {
	return fmt.Appendf(nil, titleFormat, formatVersion, t.blockSize)
}

// checkTitle explains why the checksums of an index will not match. A new one is all zeroes.
func (t *Tier) checkTitle(title []byte) error {
	if title[0] == 0 || bytes.HasPrefix(title, t.title()) {
		return nil
	}
	var version, blockSize int64
	switch fields, err := fmt.Sscanf(string(title), titleFormat, &version, &blockSize); {
	case fields > 0 && version != formatVersion:
		return fmt.Errorf("it has format version %d, and this release reads version %d", version, formatVersion)
	case err == nil && blockSize != t.blockSize:
		return fmt.Errorf("it has blocks of %s, and this --page needs %s", size.Format(blockSize), size.Format(t.blockSize))
	}
	return errors.New("its index is damaged")
}

func (t *Tier) checksum(part []byte, offset int64) uint64 {
	return hash("", formatVersion, uint64(t.blockSize), uint64(offset), xxhash.Sum64(part[:len(part)-checksumSize]))
}

// sign fills in the checksum at the end of a part of the index file.
func (t *Tier) sign(part []byte, offset int64) {
	le.PutUint64(part[len(part)-checksumSize:], t.checksum(part, offset))
}

func (t *Tier) isIntact(part []byte, offset int64) bool {
	return le.Uint64(part[len(part)-checksumSize:]) == t.checksum(part, offset)
}

// hash is part of the format.
func hash(text string, numbers ...uint64) uint64 {
	var buffer [64]byte
	b := buffer[:0]
	for _, n := range numbers {
		b = le.AppendUint64(b, n)
	}
	return xxhash.Sum64(append(b, text...))
}

// cellSum binds a cell's bytes to their object, their place in it, and the entry
// that lists them. It is not a CRC, which would be the same for all pages that end
// in their own CRC.
func cellSum(seed uint64, e *entry, index int, data []byte) uint64 {
	return hash("", seed, e.position, uint64(e.stamp), uint64(index), xxhash.Sum64(data))
}

// encodeBlock fills cells with a block's bytes, and with zeroes after their end.
func encodeBlock(cells, block []byte, seed uint64, e *entry) {
	for i := range len(cells) / cellSize {
		cell := cells[i*cellSize:][:cellSize]
		n := copy(cell[:cellData], block)
		clear(cell[n:])
		block = block[n:]
		le.PutUint64(cell[cellData:], cellSum(seed, e, i, cell[:cellData]))
	}
}
