package workload

import (
	"math"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// The synthetic traces of the storage-aware caching paper (its Table 1) address
// one volume, striped over paperDisks in units of paperBlock.
const (
	paperDisks = 16
	paperBlock = 8 * size.KiB
)

func init() {
	register("trace1", "the paper's Trace 1: 192,000 reads of 256 KiB over 400 MiB", func(a *args) pattern {
		b := a.blocks(400*size.MiB, 256*size.KiB)
		p := b.pattern(func() int64 { return a.rand.Int64N(b.count) })
		p.requests = 192_000
		return p
	})
	register("trace2", "the paper's Trace 2: 750,000 reads averaging 34 KiB over 425 MiB", func(a *args) pattern {
		return exponentialReads(a, func() int64 { return a.rand.Int64N(paperDisks) })
	})
	register("trace3", "the paper's Trace 3: Trace 2, with most reads starting near disk 7 of 16", func(a *args) pattern {
		return exponentialReads(a, func() int64 {
			for {
				if disk := math.Round(7 + 3*a.rand.NormFloat64()); disk >= 0 && disk < paperDisks {
					return int64(disk)
				}
			}
		})
	})
}

// exponentialReads generates reads of whole blocks, so their lengths have the
// geometric distribution, the discrete form of the paper's exponential.
func exponentialReads(a *args, firstDisk func() int64) pattern {
	const (
		row        = paperDisks * paperBlock
		meanBlocks = 34.0 * size.KiB / paperBlock
	)
	rows := a.bytes("size", 425*size.MiB, row) / row
	scale := -1 / math.Log(1-1/meanBlocks)
	return pattern{requests: 750_000, extent: rows * row, next: func(r *trace.Request) {
		r.Offset = a.rand.Int64N(rows)*row + firstDisk()*paperBlock
		r.Length = min((1+int64(a.rand.ExpFloat64()*scale))*paperBlock, rows*row-r.Offset)
	}}
}
