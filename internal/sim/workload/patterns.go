package workload

import (
	"math"
	"math/bits"
	"math/rand/v2"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() {
	register("uniform", "every block equally often", func(a *args) pattern {
		b := a.blocks(size.GiB, a.PageSize)
		return b.pattern(func() int64 { return a.rand.Int64N(b.count) })
	})
	register("zipf", "block k in proportion to (v+k)^-s (s=1, v=1)", func(a *args) pattern {
		b := a.blocks(size.GiB, a.PageSize)
		z := newZipf(a.number("s", 1, 0, 10), a.number("v", 1, 1, 1e6), b.count)
		return b.pattern(func() int64 { return b.scatter(z.draw(a.rand)) })
	})
	register("hotcold", "a part of the blocks (hot=20%) takes most requests (heat=80%)", hotCold)
	register("loop", "every block in order, again and again", func(a *args) pattern {
		b, block := a.blocks(size.GiB, a.PageSize), int64(-1)
		return b.pattern(func() int64 {
			block = (block + 1) % b.count
			return block
		})
	})
	register("scan", "new blocks in order, never repeated", func(a *args) pattern {
		length, offset := a.requestLength(a.PageSize), int64(0)
		return pattern{next: func(r *trace.Request) {
			// The scan has its own object, so it never overlaps another term.
			r.Object, r.Offset, r.Length = a.serial, offset, length
			offset += length
		}}
	})
}

// blocks is a data set cut into requests of one length.
type blocks struct{ count, length int64 }

func (a *args) requestLength(fallback int64) int64 {
	length := a.size("request", fallback)
	if length > trace.MaxRequestBytes {
		a.failf("a request may be %s at most", size.Format(trace.MaxRequestBytes))
	}
	return length
}

// blocks reads request=, and size= or pages=.
func (a *args) blocks(extent, length int64) blocks {
	length, extent = a.requestLength(length), a.size("size", extent)
	if pages := a.integer("pages", 0, 1, maxBytes/a.PageSize); pages > 0 {
		extent = pages * a.PageSize
		if _, both := a.values["size"]; both {
			a.failf("give size or pages, not both")
		}
	}
	if extent < length {
		a.failf("the data (%s) is smaller than one request (%s)", size.Format(extent), size.Format(length))
	}
	return blocks{max(extent/length, 1), length}
}

func (b blocks) pattern(pick func() int64) pattern {
	return pattern{extent: b.count * b.length, next: func(r *trace.Request) { r.Offset, r.Length = pick()*b.length, b.length }}
}

// scatter permutes ranks, so that popular blocks are not neighbours on a disk.
func (b blocks) scatter(rank int64) int64 {
	const prime = 1<<64 - 59 // above any count, so coprime to it
	high, low := bits.Mul64(uint64(rank), prime)
	return int64(bits.Rem64(high, low, uint64(b.count)))
}

func hotCold(a *args) pattern {
	b := a.blocks(size.GiB, a.PageSize)
	hot, heat := max(int64(a.fraction("hot", 0.2)*float64(b.count)), 1), a.fraction("heat", 0.8)
	return b.pattern(func() int64 {
		if hot == b.count || a.rand.Float64() < heat {
			return b.scatter(a.rand.Int64N(hot))
		}
		return b.scatter(hot + a.rand.Int64N(b.count-hot))
	})
}

// zipf draws ranks by Hörmann and Derflinger's rejection-inversion. The standard
// library's generator refuses s ≤ 1, where most storage workloads lie.
type zipf struct {
	s, v      float64
	count     int64
	low, high float64
	// A draw within squeeze below its rank is accepted without a test.
	squeeze float64
}

func newZipf(s, v float64, count int64) *zipf {
	z := &zipf{s: s, v: v, count: count}
	z.low, z.high = z.area(0.5)-1, z.area(float64(count)-0.5)
	z.squeeze = 1 - z.inverse(z.area(1.5)-z.weight(1))
	return z
}

func (z *zipf) weight(rank float64) float64 { return math.Pow(1+rank/z.v, -z.s) }

// area is the integral of weight from 0 to x.
func (z *zipf) area(x float64) float64 {
	log := math.Log1p(x / z.v)
	if z.s == 1 {
		return z.v * log
	}
	return z.v * math.Expm1((1-z.s)*log) / (1 - z.s)
}

func (z *zipf) inverse(area float64) float64 {
	log := area / z.v
	if z.s != 1 {
		log = math.Log1p((1-z.s)*log) / (1 - z.s)
	}
	return z.v * (math.Exp(log) - 1)
}

func (z *zipf) draw(r *rand.Rand) int64 {
	for {
		u := z.low + r.Float64()*(z.high-z.low)
		x := z.inverse(u)
		rank := min(max(math.Floor(x+0.5), 0), float64(z.count-1))
		if rank-x <= z.squeeze || u >= z.area(rank+0.5)-z.weight(rank) {
			return int64(rank)
		}
	}
}
