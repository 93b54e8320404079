package tier

import (
	"fmt"
	"time"

	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/text/size"
)

// DefaultBudget is the bytes that a tier may write in a day: its own size, or
// 100 GiB if that is more. A consumer's SSD of 1 TB is rated for about 300 GiB a
// day over five years.
func DefaultBudget(tierSize int64) int64 { return max(tierSize, 100*size.GiB) }

// wear counts the bytes written in each of the last hours. It is saved in the
// index file, so that a restart does not renew the budget. Tier.mu guards it.
type wear struct {
	hour  int64     // since 1970, of hours[0]
	hours [25]int64 // the latest comes first, and is still running
	spent bool
}

func (w *wear) advance(now time.Time) {
	// If the clock is set back, the counts move back with it.
	hour := now.Unix() / 3600
	if passed := min(hour-w.hour, int64(len(w.hours))); passed > 0 {
		copy(w.hours[passed:], w.hours[:])
		clear(w.hours[:passed])
	}
	w.hour = hour
}

func (w *wear) add(now time.Time, bytes int64) {
	w.advance(now)
	w.hours[0] += bytes
}

func (w *wear) total(now time.Time) (bytes int64) {
	w.advance(now)
	for _, n := range w.hours {
		bytes += n
	}
	return bytes
}

func (w *wear) encode(part []byte) {
	b := le.AppendUint64(part[:0], uint64(w.hour))
	for _, n := range w.hours {
		b = le.AppendUint64(b, uint64(n))
	}
}

func (w *wear) decode(part []byte) {
	w.hour = int64(le.Uint64(part))
	for i := range w.hours {
		w.hours[i] = int64(le.Uint64(part[8+8*i:]))
	}
}

// withinBudget also logs when the answer changes. The caller holds the lock.
func (t *Tier) withinBudget(now time.Time) bool {
	const operation = "add to the tier"
	spent := t.wear.total(now)+t.blockSize > t.config.Budget
	if spent && !t.wear.spent {
		cause := fmt.Errorf("it has written its budget of %s in 24 hours", size.Format(t.config.Budget))
		t.health.Fail(operation, health.WithCure(cause, "it still serves what it has; wait, or raise --tier-writes"))
	} else if !spent {
		t.health.Recover(operation)
	}
	t.wear.spent = spent
	return !spent
}
