package tier

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ballastcache/ballast/internal/text/size"
)

// The index file is a header and then one record for each segment. Numbers are
// little-endian.
//
//	header  title (64 bytes), wear (448 bytes), then the seals (40 bytes each)
//	record  for each block: position (8), checksum (4), share (4); zeroes if none
//
// The wear, each seal and each record end in a checksum, which also covers the
// title and their offset. So what another version or block size wrote counts as
// damaged, and the tier then starts empty.
const (
	formatVersion = 1

	titleSize  = 64
	wearOffset = titleSize
	wearSize   = sealOffset - wearOffset
	sealOffset = 512
	sealSize   = 40
	headerSize = 64 * size.KiB
	maxSeals   = (headerSize - sealOffset) / sealSize

	recordSize   = 1024
	entrySize    = 16
	checksumSize = 8
)

var le = binary.LittleEndian

func recordOffset(id segmentID) int64 { return headerSize + int64(id)*recordSize }

func (t *Tier) title() []byte {
	return fmt.Appendf(nil, "ballast-tier %d block=%d\n", formatVersion, t.blockSize)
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

// blockSum binds a block's bytes to their object and their place in it. It is not
// a CRC, which would be the same for all blocks that end in their own CRC.
func blockSum(seed, position uint64, block []byte) uint32 {
	return uint32(hash("", seed, position, xxhash.Sum64(block)))
}
