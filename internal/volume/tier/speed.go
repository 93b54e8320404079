package tier

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"math"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/storage/aligned"
)

const (
	probeSize     = segmentSize
	probeInterval = 500 * time.Millisecond
	// stallTime is how long a write may take before the tier counts as failed.
	stallTime = 5 * time.Second

	// These stand in until the tier's disk has been timed.
	assumedLatency  = 200 * time.Microsecond
	assumedBulkTime = time.Millisecond
)

// speed is how long reads of the tier take. Tier.mu guards it.
type speed struct {
	latency, bulk time.Duration // for one block, and for a segment
	used          bool          // since the last probe
}

func (s *speed) timeFor(bytes, blockSize int64) time.Duration {
	latency, bulk := cmp.Or(s.latency, assumedLatency), cmp.Or(s.bulk, assumedBulkTime)
	return latency + max(bulk-latency, 0)*time.Duration(max(bytes-blockSize, 0))/segmentSize
}

// blend moves an average halfway to a sample, on a logarithmic scale.
func blend(average, sample time.Duration) time.Duration {
	return time.Duration(math.Sqrt(float64(cmp.Or(average, sample)) * float64(sample)))
}

// runProbe times the tier's disk while it is used or failing, and does the other
// work that goes by the clock. An idle disk is left to sleep.
func (t *Tier) runProbe() {
	buffer := aligned.Get(probeSize)
	defer aligned.Put(buffer)
	for tick, due := time.Tick(probeInterval), true; ; {
		if due {
			t.probe(buffer)
		}
		select {
		case <-t.stop:
			return
		case <-tick:
		}
		t.checkPresent()
		t.mu.Lock()
		if t.pool.Tick(time.Since(t.started)) {
			t.evictSurplus()
		}
		t.removeIdleShares()
		t.markOutbid()
		t.withinBudget(time.Now())
		if !t.writeBegan.IsZero() && time.Since(t.writeBegan) > stallTime {
			t.report("write to the tier", &t.writeErr, fmt.Errorf("it has not answered for %v", stallTime))
		}
		due, t.speed.used = t.speed.used || t.readErr != nil, false
		t.mu.Unlock()
	}
}

func (t *Tier) probe(buffer []byte) {
	latency, err := t.timeReads(buffer[:t.blockSize])
	var bulk time.Duration
	if err == nil {
		bulk, err = t.timeReads(buffer)
	}
	if errors.Is(err, io.EOF) {
		// The file is new or was cut short. A hole would read too fast to tell anything.
		_, _ = rand.Read(buffer) // never fails
		if _, err = t.files.data.WriteAt(buffer, 0); err == nil {
			latency, err = t.timeReads(buffer[:t.blockSize])
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	select {
	case <-t.stop: // the files may be closed
		return
	default:
	}
	if t.report("read the tier", &t.readErr, err); err == nil {
		t.speed.latency, t.speed.bulk = blend(t.speed.latency, latency), blend(t.speed.bulk, cmp.Or(bulk, t.speed.bulk))
	}
}

// timeReads returns the median time of three reads.
func (t *Tier) timeReads(buffer []byte) (time.Duration, error) {
	var times [3]time.Duration
	for i := range times {
		offset := t.probeOffset()
		began := time.Now()
		_, err := t.files.data.ReadAt(buffer, offset)
		if errors.Is(err, io.EOF) && offset > 0 {
			_, err = t.files.data.ReadAt(buffer, 0)
		}
		if times[i] = time.Since(began); err != nil {
			return 0, err
		} else if times[i] > readTimeout {
			return 0, errReadTimeout
		}
	}
	slices.Sort(times[:])
	return times[1], nil
}

// probeOffset prefers a random segment, which the disk's own cache will not have.
func (t *Tier) probeOffset() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if id := mathrand.IntN(len(t.segments)); !t.segments[id].busy {
		return segmentOffset(segmentID(id))
	}
	return 0
}

// compareSpeeds decides whether the device uses the tier. The caller holds the lock.
func (d *Device) compareSpeeds() {
	t, s := d.tier, &d.source
	source, tier := s.Compare(t.blockSize, func(bytes int64) time.Duration { return t.speed.timeFor(bytes, t.blockSize) })
	// A device that has never used the tier is mentioned once that is certain.
	if s.Bypassed && !d.announced && (d.share.blocks > 0 || s.IsKnown()) {
		d.announced = true
		d.log.Warn("the tier is no faster than the source, and is bypassed", "source-latency", source, "tier-latency", tier)
	} else if !s.Bypassed && d.announced {
		d.announced = false
		d.log.Info("the tier is faster than the source, and is used again", "source-latency", source, "tier-latency", tier)
	}
}
