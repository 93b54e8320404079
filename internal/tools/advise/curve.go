package advise

import (
	"math"
	"math/bits"
	"sort"
)

// bandBits divides each doubling of LRU depth into 32 bands, so sizes are
// accurate to 3%.
const bandBits = 5

func bandOf(depth int64) int {
	shift := max(bits.Len64(uint64(depth))-bandBits-1, 0)
	return shift<<bandBits + int(depth>>shift)
}

func bandStart(band int) int64 {
	shift := max(band>>bandBits-1, 0)
	return int64(band-shift<<bandBits) << shift
}

// A band is a histogram bucket. It counts the page reads in one range of LRU depths.
type band struct {
	// reused counts the pages found at these depths. fresh counts the pages first seen
	// while the whole list was this deep.
	reused, fresh float64
	// reachedAt is the number of the request with which the list grew this deep.
	reachedAt int64
}

// A curve is the miss ratio as a function of cache size. It starts at (0, 1) and
// never rises. It is linear between its points, and flat after the last.
type curve []point

type point struct{ pages, misses float64 }

func (c curve) last() point { return c[len(c)-1] }

func (c curve) at(pages float64) float64 {
	i := sort.Search(len(c), func(i int) bool { return c[i].pages > pages })
	if i == len(c) {
		return c.last().misses
	}
	return c[i-1].misses - slope(c[i-1], c[i])*(pages-c[i-1].pages)
}

// slope returns how much each added page lowers the miss ratio between two points.
func slope(from, to point) float64 { return (from.misses - to.misses) / (to.pages - from.pages) }

// depthAt is the inverse of at. It reports false for a ratio that is never reached.
func (c curve) depthAt(misses float64) (float64, bool) {
	i := sort.Search(len(c), func(i int) bool { return c[i].misses < misses })
	if i == len(c) {
		return 0, false
	}
	return c[i-1].pages + (c[i-1].misses-misses)/slope(c[i-1], c[i]), true
}

// steadyCurve estimates the miss curve of a warm cache. A page that is new to
// the trace might already be in such a cache; all that is known is that it lies
// deeper than the LRU list then reached. That is a censored observation, so this
// uses the Kaplan-Meier estimate. The curve stops where fewer than enough page
// reads are left to support it.
func steadyCurve(bands []band, pagesRead, enough float64, depth int64) curve {
	left := 0.0
	for _, b := range bands {
		left += b.reused + b.fresh
	}
	// Sampling picks too few or too many of the hottest pages, so divide by the true total.
	c, misses := curve{{0, 1}}, left/pagesRead
	for i, b := range bands {
		if left < enough || bandStart(i) >= depth {
			break
		}
		misses *= 1 - b.reused/(left-b.fresh/2)
		left -= b.reused + b.fresh
		c = append(c, point{float64(min(bandStart(i+1), depth)), min(misses, 1)})
	}
	return c.extended().trimmed()
}

// extended extrapolates a curve to at most twice its length. It uses the gentler
// slope of the last two quarters, so that one cliff is not taken for a trend.
// Only a nearly straight curve may reach zero. The more one bends, the longer its
// tail, and up to half of its last misses are kept.
func (c curve) extended() curve {
	const straight = 0.5
	end := c.last()
	if end.pages == 0 || end.misses == 0 {
		return c
	}
	part := func(share float64) point { return point{share * end.pages, c.at(share * end.pages)} }
	early, middle, late := slope(part(0.1), part(0.5)), slope(part(0.5), part(0.75)), slope(part(0.75), end)
	trend, fall := min(middle, late), end.misses
	if trend <= 0 {
		return c
	}
	fall *= min(max(min(early, trend)/max(early, middle, late)/straight, 0.5), 1)
	further := math.Ceil(min(fall/trend, end.pages))
	return append(c, point{end.pages + further, end.misses - min(trend*further, fall)})
}

// trimmed drops the points that add nothing: those inside a flat stretch, and
// the end of a final one.
func (c curve) trimmed() curve {
	kept := curve{c[0]}
	for i := 1; i < len(c); i++ {
		if c[i].misses < c[i-1].misses || i+1 < len(c) && c[i+1].misses < c[i].misses {
			kept = append(kept, c[i])
		}
	}
	return kept
}

// hull returns the curve's lower convex hull, which has no cliffs. A policy that
// resists loops attains it, by keeping as much of a loop as fits.
func (c curve) hull() (h curve) {
	for _, p := range c {
		for len(h) > 1 && slope(h[len(h)-2], h.last()) <= slope(h.last(), p) {
			h = h[:len(h)-1]
		}
		h = append(h, p)
	}
	return h
}
