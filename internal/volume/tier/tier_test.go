package tier

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

var roomy = Config{Size: 16 * size.MiB}

func (r *rig) restart(config Config) *rig {
	r.stop()
	return startRig(r.t, config, r.data, r.index)
}

func TestOnlyProvenOrPromisedDisksStayWarm(t *testing.T) {
	image := testenv.SparseFile(t, 1)
	file := Disk{Source: image, Inode: inodeOf(t, image)}
	promised := Disk{Source: "nbd://x", Exclusive: true}
	promisedFile := Disk{Source: image, Inode: file.Inode, Exclusive: true}
	touch := func() { must(t, os.WriteFile(image, []byte{1}, 0o600)) }
	for name, c := range map[string]struct {
		runs      []Disk
		meanwhile func()
		warm      bool
	}{
		"an image":                          {[]Disk{file, file}, func() {}, true},
		"an image that was written":         {[]Disk{file, file}, touch, false},
		"a promised image that was written": {[]Disk{promisedFile, promisedFile}, touch, false},
		"a name that had another source":    {[]Disk{promised, {Name: "nbd://x", Source: "nbd://alias", Exclusive: true}, promised}, func() {}, false},
		"a remote":                          {[]Disk{{Source: "nbd://x"}, {Source: "nbd://x"}}, func() {}, false},
		"a promised remote":                 {[]Disk{promised, promised}, func() {}, true},
		"a promise that had a gap":          {[]Disk{promised, {Source: "nbd://x"}, promised}, func() {}, false},
		"a promise of another source":       {[]Disk{promised, {Source: "nbd://y", Exclusive: true}}, func() {}, false},
	} {
		t.Run(name, func(t *testing.T) {
			r, s := newRig(t, roomy), newSource(size.MiB, 1, slowRead)
			for _, disk := range c.runs[:len(c.runs)-1] {
				r.addDisk(s, disk).warm()
				r = r.restart(roomy)
				c.meanwhile()
			}
			r.awaitState(StateOK)
			if read := r.addDisk(s, c.runs[len(c.runs)-1]).checkAll(); read != 0 && c.warm || read != size.MiB && !c.warm {
				t.Errorf("the source supplied %d bytes", read)
			}
		})
	}
}

func TestAnImageStaysWarmThroughBallastsOwnWrites(t *testing.T) {
	image := testenv.SparseFile(t, 1)
	file := Disk{Source: image, Inode: inodeOf(t, image)}
	r, s := newRig(t, roomy), newSource(size.MiB, 1, slowRead)
	d := r.addDisk(s, file)
	d.warm()
	must(t, writeDisk(d, []byte{1}, 0), os.WriteFile(image, []byte{1}, 0o600))
	d.Checkpoint()
	r = r.restart(roomy)
	r.awaitState(StateOK)
	if read := r.addDisk(s, file).checkAll(); read != minBlockSize {
		t.Errorf("the source supplied %d bytes, want the one block that was written", read)
	}
}

func TestReadsAndWritesGoOnWhileTheIndexLoads(t *testing.T) {
	r, s := newRig(t, roomy), newSource(size.MiB, 1, slowRead)
	r.addExclusive("disk", s).warm()
	r.stop()
	gate, reads := make(chan struct{}), 0
	r.index.setFault(func(writes bool) error {
		if !writes {
			if reads++; reads > 1 { // the first is of the header
				<-gate
			}
		}
		return nil
	})
	r = r.restart(roomy)
	d := r.addDisk(s, Disk{Source: "disk", Exclusive: true})
	if d.checkAll(); r.Status().State != StateLoading {
		t.Errorf("the tier is %s", r.Status().State)
	}
	written := make(chan error)
	go func() { written <- writeDisk(d, []byte{^s.data[0] | 1, ^s.data[1]}, 0) }()
	testenv.Eventually(t, "the write to wait", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return len(r.revokedEarly) > 0
	})
	close(gate)
	must(t, <-written)
	if read := d.checkAll(); read != minBlockSize {
		t.Errorf("the source supplied %d bytes, want the one block that was written", read)
	}
}

func TestSmallReadsFillWholeBlocks(t *testing.T) {
	d := newRig(t, roomy).addExclusive("disk", newSource(2*size.MiB, 1, 5*slowRead))
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		d.check(random.IntN(len(d.source.data)/page)*page, page)
	}
	if read := d.source.read.Load(); read > 5*size.MiB/2 || d.checkAll() > size.MiB/4 {
		t.Errorf("the source supplied %d bytes", read)
	}
	if stats := d.partition.Stats(); int64(stats.ReadBytes) != d.source.read.Load() {
		t.Errorf("the cache counts %d bytes from the source, which supplied %d", stats.ReadBytes, d.source.read.Load())
	}
}

func TestAScanNeitherEvictsNorWrites(t *testing.T) {
	r := newRig(t, Config{Size: 10 * size.MiB})
	hot := r.addExclusive("hot", newSource(int(r.Status().Capacity), 1, slowRead))
	hot.warm()
	r.awaitSaved()
	before := r.Status().Written
	scan := r.addExclusive("scan", newSource(24*size.MiB, 2, slowRead))
	for off := 0; off < len(scan.source.data); off += 32 * size.KiB {
		scan.check(off, 32*size.KiB)
	}
	// A few blocks get in by sharing a tag with an earlier one.
	if written, lost := r.Status().Written-before, hot.checkAll(); written > size.MiB || lost > size.MiB/2 {
		t.Errorf("a scan of 24 MiB wrote %d bytes, and evicted %d", written, lost)
	}
}

// The tier holds a third of what is read, by several readers, while it is written.
func TestChurnIsWrittenInLongRuns(t *testing.T) {
	r := newRig(t, roomy)
	d := r.addExclusive("disk", newSource(32*size.MiB, 1, slowRead))
	var readers sync.WaitGroup
	const count, share = 8, 4 * size.MiB
	for i := range count {
		readers.Go(func() {
			random := rand.New(rand.NewPCG(uint64(i), 1))
			for step := range 400 {
				off := i*share + random.IntN(share/page-16)*page
				if step%20 == 0 {
					must(t, writeDisk(d, testenv.RandomBytes(100, byte(step)), int64(off)))
				}
				d.check(off, 64*size.KiB)
			}
		})
	}
	readers.Wait()
	r.stop()
	total := 0
	for _, n := range r.data.writes {
		total += n
	}
	if mean := total / len(r.data.writes); total < int(roomy.Size) || mean < segmentSize/8 || d.Status().ReadBytes == 0 {
		t.Errorf("%d bytes were written, %d at a time, and %d were read", total, mean, d.Status().ReadBytes)
	}
	if s := r.Status(); s.DamagedBlocks != 0 || s.Used > s.Capacity {
		t.Errorf("the status is %+v", s)
	}
}

func TestTheBudgetStopsWritesAndOutlivesARestart(t *testing.T) {
	config := Config{Size: roomy.Size, Budget: 2 * size.MiB}
	r, s := newRig(t, config), newSource(8*size.MiB, 1, slowRead)
	d := r.addExclusive("disk", s)
	testenv.Eventually(t, "the budget to be used", func() bool { return d.checkAll() > 0 && r.Status().State == StateReadOnly })
	r.awaitLog("--tier-writes")
	r = r.restart(config)
	r.awaitState(StateReadOnly)
	d = r.addDisk(s, Disk{Source: "disk", Exclusive: true})
	if d.checkAll(); d.Status().Resident > config.Budget || d.Status().ReadBytes == 0 {
		t.Errorf("the disk has %+v", d.Status())
	}
}

func TestWearIsForgottenAfterADay(t *testing.T) {
	var w wear
	start := time.Unix(1e9, 0)
	w.add(start, 5)
	w.add(start.Add(10*time.Hour), 7)
	for _, c := range []struct{ hours, want int64 }{{24, 12}, {25, 7}, {20, 7}, {1000, 0}} {
		if got := w.total(start.Add(time.Duration(c.hours) * time.Hour)); got != c.want {
			t.Errorf("after %d hours it counts %d, want %d", c.hours, got, c.want)
		}
	}
}

func TestATroubledTierIsBypassedAndTakenBack(t *testing.T) {
	healed := make(chan struct{})
	for name, c := range map[string]struct {
		fault       func(writes bool) error
		down, again string
	}{
		"failing": {func(bool) error { return syscall.EIO }, "cannot read the tier", "can read the tier again"},
		"full": {func(writes bool) error {
			return map[bool]error{true: syscall.ENOSPC}[writes]
		}, "cannot write to the tier", "can write to the tier again"},
		"slow": {func(bool) error { time.Sleep(100 * slowRead); return nil }, "is bypassed", "is used again"},
		"hung": {func(bool) error { <-healed; return nil }, "a read took over", "can read the tier again"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, roomy)
			d := r.addExclusive("disk", newSource(size.MiB/2, 1, 3*slowRead))
			d.warm()
			r.awaitSaved()
			readUntil := func(text string) {
				testenv.Eventually(t, "the log to say "+text, func() bool {
					d.checkAll()
					return r.logged.has(text)
				})
			}
			r.data.setFault(c.fault)
			if name == "full" {
				d.Drop()
			}
			readUntil(c.down)
			if r.data.setFault(nil); name == "hung" {
				close(healed)
			}
			readUntil(c.again)
			d.warm()
		})
	}
}

func TestASourceAsFastAsTheTierGetsNoSpace(t *testing.T) {
	r := newRig(t, roomy)
	r.data.setFault(func(bool) error { time.Sleep(50 * slowRead); return nil })
	fast := r.addExclusive("fast", newSource(4*size.MiB, 1, 0))
	testenv.Eventually(t, "the tier to be timed", func() bool { return fast.checkAll() > 0 && r.Status().Latency > 10*slowRead })
	fast.Drop() // what a stall of this process may have let in before then
	fast.checkAll()
	if s := fast.Status(); s.Resident != 0 || s.Note == "" {
		t.Errorf("the fast disk has %+v", s)
	}
}

func TestAWriteThatCannotBeRevokedFailsOnlyOnAPromisedDisk(t *testing.T) {
	r, image := newRig(t, roomy), testenv.SparseFile(t, 1)
	promised := r.addExclusive("disk", newSource(size.MiB, 1, slowRead))
	proven := r.addDisk(newSource(size.MiB, 2, slowRead), Disk{Source: image, Inode: inodeOf(t, image)})
	promised.warm()
	proven.warm()
	r.awaitSaved()
	r.index.setFault(func(bool) error { return syscall.ENOSPC })
	before := bytes.Clone(promised.source.data)
	if err := writeDisk(promised, []byte{1, 2}, 0); !errors.Is(err, syscall.EIO) || !bytes.Equal(promised.source.data, before) {
		t.Errorf("the write returned %v", err)
	}
	must(t, writeDisk(proven, []byte{1, 2}, 0))
	proven.checkAll()
	r.index.setFault(nil)
	testenv.Eventually(t, "the write to pass", func() bool { return writeDisk(promised, []byte{1, 2}, 0) == nil })
	promised.checkAll()
}

func openReal(t *testing.T, dir string, bytes int64) (*Tier, error) {
	tier, err := Open(Config{Dir: dir, Size: bytes, PageSize: page, Log: slog.New(slog.DiscardHandler)})
	if err == nil {
		t.Cleanup(tier.Close)
	}
	return tier, err
}

func TestTheFilesArePrivateAndLocked(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "tier")
	must(t, Check(dir))
	tier, err := openReal(t, dir, MinSize)
	must(t, err)
	for _, name := range []string{".", dataName, indexName} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is %v (%v)", name, info.Mode(), err)
		}
	}
	if _, err := openReal(t, dir, MinSize); err == nil || !strings.Contains(err.Error(), "another daemon") {
		t.Errorf("a second user of the tier got %v", err)
	}
	if CheckUnlocked(dir) == nil {
		t.Error("the check saw no lock")
	}
	must(t, os.RemoveAll(dir))
	testenv.Eventually(t, "the loss to be noticed", func() bool { return len(tier.Status().Problems) > 0 })
	linked, target := t.TempDir(), testenv.RandomFile(t, 100, 1)
	must(t, os.Symlink(target, filepath.Join(linked, indexName)))
	if _, err := openReal(t, linked, MinSize); err == nil || !slices.Equal(testenv.ReadFile(t, target), testenv.RandomBytes(100, 1)) {
		t.Errorf("a link was followed (%v)", err)
	}
	if Check(target) == nil {
		t.Error("a file passed for a directory")
	}
}

func TestTheIndexTakesUnderThreeThousandthsOfTheTier(t *testing.T) {
	const tierSize = 8 * size.GiB
	before := liveHeap()
	tier, err := openReal(t, t.TempDir(), tierSize)
	must(t, err)
	testenv.Eventually(t, "the index to load", func() bool { return tier.Status().State != StateLoading })
	// All of it is allocated at the start.
	if used := liveHeap() - before; used > tierSize*3/1000 {
		t.Errorf("the index takes %.3f%%", 100*float64(used)/tierSize)
	}
}

func TestSpaceFollowsTheWaitingSaved(t *testing.T) {
	r := newRig(t, Config{Size: 12 * size.MiB})
	capacity := r.Status().Capacity
	a, b := r.addExclusive("a", newSource(2*int(capacity), 1, slowRead)), r.addExclusive("b", newSource(2*int(capacity), 2, slowRead))
	readBoth := func() {
		var readers sync.WaitGroup
		for i := range 16 {
			readers.Go(func() {
				d := []*testDisk{a, b}[i%2]
				for range 10 {
					d.check(rand.IntN(len(d.source.data)/minBlockSize)*minBlockSize, minBlockSize)
				}
			})
		}
		readers.Wait()
	}
	// The second round shows that a device that was outbid can come back.
	for _, dear := range []*testDisk{a, b} {
		a.SetWeight(1)
		b.SetWeight(1)
		dear.SetWeight(100)
		cheap := map[*testDisk]*testDisk{a: b, b: a}[dear]
		testenv.Eventually(t, "the dearer disk to take the tier", func() bool {
			readBoth()
			r.mu.Lock()
			defer r.mu.Unlock()
			return cheap.share.outbid
		})
	}
}

func TestAPromisedImageStaysWarmThroughAKillInMidWrite(t *testing.T) {
	image := testenv.SparseFile(t, 1)
	file := Disk{Source: image, Inode: inodeOf(t, image), Exclusive: true}
	r, s := newRig(t, roomy), newSource(size.MiB, 1, slowRead)
	d := r.addDisk(s, file)
	d.warm()
	must(t, writeDisk(d, []byte{1}, 0), os.WriteFile(image, []byte{1}, 0o600))
	r = r.restart(roomy) // with no checkpoint
	r.awaitState(StateOK)
	if read := r.addDisk(s, file).checkAll(); read != minBlockSize {
		t.Errorf("the source supplied %d bytes, want the one block that was written", read)
	}
}

func TestACheckpointDoesNotVouchForAnotherProgramsWrite(t *testing.T) {
	for _, writesAgain := range []bool{false, true} {
		for _, exclusive := range []bool{false, true} {
			image := testenv.SparseFile(t, 1)
			file := Disk{Source: image, Inode: inodeOf(t, image), Exclusive: exclusive}
			r, s := newRig(t, roomy), newSource(size.MiB, 1, slowRead)
			d := r.addDisk(s, file)
			d.warm()
			must(t, writeDisk(d, []byte{1}, 0), os.WriteFile(image, []byte{1}, 0o600))
			d.checkpoint(false)
			d.checkpoint(false)

			_, err := s.WriteAt([]byte("another program's"), size.MiB/2)
			must(t, err, os.WriteFile(image, []byte{2}, 0o600))
			if writesAgain {
				must(t, writeDisk(d, []byte{1}, 0), os.WriteFile(image, []byte{3}, 0o600))
			}
			d.Checkpoint()
			r = r.restart(roomy)
			r.awaitState(StateOK)
			r.addDisk(s, file).checkAll()
		}
	}
}

func TestAStallThatEndsAsItIsReportedDoesNotStick(t *testing.T) {
	r := newRig(t, roomy)
	r.awaitSaved()
	r.mu.Lock()
	r.report("save the tier's index", &r.indexErr, errIndexStalled)
	r.mu.Unlock()
	r.awaitState(StateOK)
}
