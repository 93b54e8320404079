// Package admission decides which misses the tier stores. It does no I/O and reads
// no clock, so the daemon and the simulator run the same code. Callers serialise
// their calls.
package admission

import (
	"math/bits"
	"slices"

	"github.com/ballastcache/ballast/cache/policy"
)

// A full tier is careful about what it writes. Blocks that are read in order get in
// only at their second miss, so a scan writes and evicts nothing. Other blocks get
// in at once, but only while enough of their device's misses are repeats.
const (
	// recentPerBlock makes the tier remember misses for as long as the policy
	// remembers victims, so that it hides no returning block from the policy.
	recentPerBlock = 3
	// A read of more than maxRandomBlocks counts as being in order.
	maxRandomBlocks = 8
	// minRepeats is the share of a device's last repeatMemory random misses that
	// must be repeats.
	minRepeats   = 0.05
	repeatMemory = 64
	// A device that the policy has left less than one part in outbidShare would only
	// churn that part. It stores one stretch of sampleBlocks in sampleRate, which
	// is enough for the policy to notice if its blocks become worth more.
	outbidShare  = 32
	sampleRate   = 16
	sampleBlocks = 8
)

// Recent remembers which blocks have missed. A block is known by its position,
// and those of one object are consecutive.
type Recent struct {
	sets []missSet
	// latest are the last few first misses. Small reads in a row miss one block
	// several times, and that counts as once.
	latest [64]uint64
	next   int
}

// missSet holds two bytes of the hashes of a few positions, newest first.
type missSet [4]uint16

// NewRecent returns the memory for a tier of so many blocks.
func NewRecent(blocks int) Recent {
	return Recent{sets: make([]missSet, 1+recentPerBlock*blocks/len(missSet{}))}
}

func (r *Recent) locate(position uint64) (set *missSet, tag uint16) {
	key := policy.Key(0, int64(position))
	i, _ := bits.Mul64(key, uint64(len(r.sets)))
	return &r.sets[i], max(uint16(key), 1)
}

func (r *Recent) has(position uint64) bool {
	set, tag := r.locate(position)
	return slices.Contains(set[:], tag) && !slices.Contains(r.latest[:], position)
}

// Add notes that a block has missed.
func (r *Recent) Add(position uint64) {
	if set, tag := r.locate(position); !slices.Contains(set[:], tag) {
		*set, r.latest[r.next] = missSet{tag, set[0], set[1], set[2]}, position
		r.next = (r.next + 1) % len(r.latest)
	}
}

// Miss describes the blocks of one read that the tier lacks.
type Miss struct{ some, repeats, inOrder, sampled bool }

// Classify describes a read of the blocks from first up to end, of the object whose
// block 0 has the position base.
func (r *Recent) Classify(base uint64, first, end int64, isStored func(position uint64) bool) Miss {
	missing, returning := 0, 0
	for position := base + uint64(first); position != base+uint64(end); position++ {
		if !isStored(position) {
			if missing++; r.has(position) {
				returning++
			}
		}
	}
	return Miss{
		some: missing > 0, repeats: 2*returning >= missing,
		sampled: policy.Key(0, int64(base+uint64(first)/sampleBlocks))%sampleRate == 0,
		// A walk through small files reads the first block of each.
		inOrder: first == 0 || end-first > maxRandomBlocks || slices.Contains(r.latest[:], base+uint64(first)-1),
	}
}
