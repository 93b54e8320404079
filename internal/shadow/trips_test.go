package shadow

import (
	"os"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/shadow/machine"
)

const us = time.Microsecond

func measured() (machine.Costs, error) {
	return machine.Costs{Wake: 20 * us, Turn: 5 * us, Call: us, CopyMiB: 64 * us}, nil
}

func newMeasuredLedger() *Ledger {
	k := NewKernel(func() int64 { return 1 << 20 }, measured)
	costs, _ := measured()
	k.costs.Store(&costs)
	return k.NewLedger(func() Source { return Source{} })
}

func TestATripIsChargedNeitherTheProgramsWorkNorTheSources(t *testing.T) {
	for name, c := range map[string]struct {
		trip Trip
		// waited is the wait for a miss of 128 KiB, whose copy takes 8 µs.
		waited, want time.Duration
	}{
		"a call that follows at once":    {Trip{Pause: 12 * us, Took: 30 * us}, 0, (12 + 30 - 1) * us},
		"a call behind a release":        {Trip{Pause: 90 * us, Busy: 6 * us, Took: 30 * us}, 0, (90 + 30 - 1) * us},
		"a call that wakes the daemon":   {Trip{Pause: time.Hour, Took: 30 * us}, 0, (40 + 30 - 1) * us},
		"a call that overlaps the last":  {Trip{Pause: -time.Second, Took: 30 * us}, 0, (30 - 1) * us},
		"a lookup that waits for a disk": {Trip{Pause: 12 * us, Took: 8000 * us}, 0, (12 + 20 - 1) * us},
		"a change that keeps ext4 busy":  {Trip{Kind: Change, Pause: 12 * us, Took: 70 * us}, 0, (12 + 20 - 1) * us},
		"a read that misses on an SSD":   {Trip{Kind: Read, Pause: 12 * us, Took: 95 * us}, 60 * us, (12 + 95 - 60 - 8 - 1) * us},
	} {
		ledger := newMeasuredLedger()
		if c.trip.Kind == Read {
			ledger.ReadWork(128<<10, c.waited)
		}
		ledger.MountTrip(c.trip)
		if got, want := ledger.Balance(), (Balance{Saved: -c.want, Overhead: c.want, Trips: 1}); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestAThreadsCPUTimeTellsItsWorkFromTravel(t *testing.T) {
	const switching = 2500 // half of a turn
	for name, c := range map[string]struct {
		travel, work, sleep, want time.Duration
		threads                   int
		hidden                    bool
	}{
		"no work":                 {travel: 15 * us, want: 15 * us, threads: 1},
		"some work":               {travel: 15 * us, work: 30 * us, want: 15 * us, threads: 1},
		"much work":               {travel: 4 * us, work: 900 * us, want: 4 * us, threads: 1},
		"many threads":            {travel: 15 * us, work: 30 * us, want: 15 * us, threads: 23},
		"a thread that sleeps":    {travel: 15 * us, work: 30 * us, sleep: time.Second, want: 40 * us, threads: 1},
		"a thread that is hidden": {travel: 15 * us, work: 30 * us, want: 45 * us, threads: 1, hidden: true},
	} {
		var estimate travel
		costs, _ := measured()
		cpu := map[uint32]time.Duration{}
		threadTime := func(thread uint32) (time.Duration, error) {
			if c.hidden {
				return 0, os.ErrNotExist
			}
			return cpu[thread], nil
		}
		var got time.Duration
		for i := range 10 * samplePeriod {
			thread := uint32(1 + i%c.threads)
			cpu[thread] += c.work + switching
			got = estimate.of(Trip{Thread: thread, Pause: c.travel + c.work + c.sleep}, &costs, threadTime)
		}
		if (got - c.want).Abs() > c.want/50 {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestAMissIsTakenOffOnceWhenReadsOverlap(t *testing.T) {
	ledger := newMeasuredLedger()
	ledger.ReadWork(0, 500*us)
	ledger.MountTrip(Trip{Kind: Read, Pause: 11 * us, Took: 10 * us})
	ledger.MountTrip(Trip{Kind: Read, Pause: 11 * us, Took: 530 * us})
	if got, want := ledger.Balance().Overhead, (2*(11-1)+10+530-500)*us; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}
