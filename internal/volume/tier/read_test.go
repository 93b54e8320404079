package tier

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ballastcache/ballast/internal/text/size"
)

func TestASmallReadChecksOnlyItsOwnCells(t *testing.T) {
	r := newRig(t, roomy)
	d := r.addExclusive("disk", newSource(size.MiB, 1, slowRead))
	d.warm()
	r.awaitSaved()
	r.mu.Lock()
	lastCell := r.slotOffset(r.find(d.object(Name{}, 0, nil).base)+1) - cellSize
	r.mu.Unlock()
	must(t, r.data.use(true, func() { r.data.data[lastCell+cellData/2] ^= 1 }))
	d.partition.Drop()
	before := d.source.read.Load()
	if d.check(0, minBlockSize-cellData); d.source.read.Load() != before {
		t.Error("damage beside a read made it miss")
	}
	if d.check(minBlockSize-1, 1); r.Status().DamagedBlocks != 1 {
		t.Errorf("the status is %+v", r.Status())
	}
}

func TestAnyRangeIsReadExactly(t *testing.T) {
	r := newRig(t, roomy)
	d := r.addExclusive("disk", newSource(2*size.MiB, 1, slowRead))
	d.warm()
	r.awaitSaved()
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		off := random.IntN(len(d.source.data))
		got := make([]byte, min(1+random.IntN(1<<random.IntN(22)), len(d.source.data)-off))
		if !d.Read(Name{}, got, int64(off)) || !slices.Equal(got, d.source.data[off:][:len(got)]) {
			t.Fatalf("the %d bytes at %d are missing or wrong", len(got), off)
		}
	}
}
