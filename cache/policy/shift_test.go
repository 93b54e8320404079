package policy

import "testing"

// loop reads a range of pages in order, several times, and returns how many missed.
func (r *rig) loop(first, pages, passes int) (waits int) {
	for i := range pages * passes {
		waits += r.read(0, first+i%pages, 1)
	}
	return waits
}

func TestANewWorkingSetIsReadOnce(t *testing.T) {
	for _, pages := range []int{250, 400, 600, 900, rigFrames} {
		for _, passes := range []int{2, 3, 11} {
			r := newRig(t, Tuning{}, costing(1))
			for set := range 6 {
				if waits := r.loop(set*2000, pages, passes); waits > pages*103/100 {
					t.Errorf("%d passes over set %d, of %d pages, missed %d", passes, set, pages, waits)
				}
			}
		}
	}
}

func TestScansAreResistedAgainAfterWorkingSetsChanged(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1))
	for set := range 4 {
		r.loop(set*2000, 600, 5)
	}
	for scan := range 3 {
		r.loop(100_000*(1+scan), 3*rigFrames, 1)
		if waits := r.loop(6000, 600, 5); scan > 0 && waits > 10 {
			t.Errorf("scan %d pushed out %d of 600 hot pages", scan, waits)
		}
	}
}

func TestOnlyTheFirstScanIsTakenForTheNextLoop(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1))
	for scan := range 4 {
		if waits := r.loop(0, 600, 5); scan > 1 && waits > 10 {
			t.Errorf("scan %d pushed out %d of 600 hot pages", scan, waits)
		}
		r.loop(100_000*(1+scan), 3*rigFrames, 1)
	}
}

func TestAScanIsNotTakenForTheNextRandomSet(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1))
	for i := range 4 * 6000 {
		r.read(0, i/6000*2000+r.random.IntN(600), 1)
	}
	r.loop(100_000, 3*rigFrames, 1)
	if waits := r.loop(6000, 600, 1); waits > 10 {
		t.Errorf("the scan pushed out %d of 600 hot pages", waits)
	}
}

func TestALoopThatNearlyFitsIsNoNewSet(t *testing.T) {
	const length, laps = rigFrames + 11, 200
	if waits := newRig(t, Tuning{}, costing(1)).loop(0, length, laps); waits > length*laps*7/100 {
		t.Errorf("%d of %d reads missed", waits, length*laps)
	}
}

func TestAPageThatIsWorthLessThanAnyIsLeftOut(t *testing.T) {
	const frames = 16
	r := newRig(t, Tuning{}, costing(1), costing(100))
	if err := r.pool.Resize(frames); err != nil {
		t.Fatal(err)
	}
	r.uniform(5000, 200, 20)
	full := 0
	for range 1000 {
		if r.uniform(1, 200, 20); r.pool.Status(1).Resident == frames {
			full++
		}
	}
	if full < 900 {
		t.Errorf("the slow device had the whole cache in %d of 1000 rounds", full)
	}
	r.uniform(5000, 8, 0)
	r.wantSize(0, 8, frames)
}
