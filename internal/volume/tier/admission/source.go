package admission

import (
	"cmp"
	"math"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/partition"
)

const (
	// assumedTime stands in until a source has been timed.
	assumedTime = 10 * time.Millisecond
	// A source gets space once it takes storeRatio times as long as the tier, and
	// is read directly once it takes less than bypassRatio times as long.
	storeRatio  = 1.5
	bypassRatio = 1.1
	// doubt, over the root of the number of timings, is added to the logarithm of
	// storeRatio. One read must be 7 times slower, and sourceMemory reads twice.
	doubt        = 1.5
	sourceMemory = 32
)

// Source is what is known of whatever lies below one device's tier.
type Source struct {
	// Storing is set while the source is slow enough to be given space, and
	// Bypassed while the tier is no faster.
	Storing, Bypassed bool

	reads             int
	logTime, logBytes float64 // means
	repeats           float64 // the share of its recent random misses
}

// Observe takes the time of one read.
func (s *Source) Observe(took time.Duration, bytes int) {
	s.reads = min(s.reads+1, sourceMemory)
	s.logTime += (math.Log(float64(max(took, 1))) - s.logTime) / float64(s.reads)
	s.logBytes += (math.Log(float64(bytes)) - s.logBytes) / float64(s.reads)
}

// IsKnown reports whether enough reads have been timed to be sure.
func (s *Source) IsKnown() bool { return s.reads == sourceMemory }

// Compare decides whether the device uses the tier, which takes tierTime to read
// so many bytes. It returns the two times for a typical read.
func (s *Source) Compare(blockSize int64, tierTime func(bytes int64) time.Duration) (source, tier time.Duration) {
	source, bytes := assumedTime, blockSize
	if s.reads > 0 {
		source, bytes = time.Duration(math.Exp(s.logTime)), int64(math.Exp(s.logBytes))
	}
	tier = tierTime(bytes)
	switch ratio := float64(source) / float64(tier); {
	case ratio < bypassRatio:
		s.Storing, s.Bypassed = false, true
	case s.reads > 0 && ratio > storeRatio*math.Exp(doubt/math.Sqrt(float64(s.reads))):
		s.Storing, s.Bypassed = true, false
	case s.reads == 0 && ratio > storeRatio:
		s.Bypassed = false // A device that only peers read never times its source.
	}
	return source, tier
}

// Wants reports whether to store a miss. Its blocks get in together or not at all,
// since a read that finds only some of them waits as long as one that finds none.
func (s *Source) Wants(m Miss, hasRoom, outbid bool) bool {
	deserves := (m.repeats || !m.inOrder && s.repeats >= minRepeats) && (m.sampled || !outbid)
	return m.some && s.Storing && (hasRoom || deserves)
}

// IsOutbid reports whether a device has had its chance in a tier of so many blocks,
// and the default policy still values its blocks below its price. stored counts
// all that it has ever stored.
func IsOutbid(policyName string, share policy.PartitionStatus, stored, blocks int) bool {
	return cmp.Or(policyName, policy.Default) == policy.Default && stored > blocks/4 &&
		share.Resident < blocks/outbidShare && share.State == partition.Cool
}

// Note counts a miss that has been read.
func (s *Source) Note(m Miss) {
	if m.some && !m.inOrder {
		if s.repeats *= 1 - 1.0/repeatMemory; m.repeats {
			s.repeats += 1.0 / repeatMemory
		}
	}
}
