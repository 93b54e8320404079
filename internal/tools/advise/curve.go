package advise

import (
	"math"
	"math/bits"
	"sort"
)

// bandBits gives each doubling of depth 32 bands, so sizes are good to 3%.
const bandBits = 5

func bandOf(depth int64) int {
	shift := max(bits.Len64(uint64(depth))-bandBits-1, 0)
	return shift<<bandBits + int(depth>>shift)
}

func bandStart(band int) int64 {
	shift := max(band>>bandBits-1, 0)
	return int64(band-shift<<bandBits) << shift
}

// A band counts the pages read at some depths of a stack.
type band struct {
	// reused were found at these depths. fresh were new, while the stack ended here.
	reused, fresh float64
	// reachedAt is the request with which the stack grew this deep.
	reachedAt int64
}

// A curve is a miss ratio by cache size. It starts at (0, 1), never rises, and is
// straight between its points and level after them.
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

// slope is the misses that each page saves between two points.
func slope(from, to point) float64 { return (from.misses - to.misses) / (to.pages - from.pages) }

// depthAt is the inverse of at. It reports false for a ratio that is never reached.
func (c curve) depthAt(misses float64) (float64, bool) {
	i := sort.Search(len(c), func(i int) bool { return c[i].misses < misses })
	if i == len(c) {
		return 0, false
	}
	return c[i-1].pages + (c[i-1].misses-misses)/slope(c[i-1], c[i]), true
}

// steadyCurve estimates what a cache misses once it is warm. A page that is new
// to the trace may be old to such a cache: all that is known is that it lies
// deeper than the stack then reached. So it is a censored observation, and this
// is Kaplan and Meier's estimate. That stops where fewer than enough pages are left.
func steadyCurve(bands []band, pagesRead, enough float64, depth int64) curve {
	left := 0.0
	for _, b := range bands {
		left += b.reused + b.fresh
	}
	// A sample has too few or too many of the hottest pages, so the true total is put back.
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

// extended carries a curve on for at most as far again, at the lesser slope of
// its last two quarters, so that one cliff is not taken for a trend. Only a curve
// that is about straight is let down to zero: one that bends has a long tail.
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
	if min(early, trend) < straight*max(early, middle, late) {
		fall /= 2
	}
	further := math.Ceil(min(fall/trend, end.pages))
	return append(c, point{end.pages + further, end.misses - min(trend*further, fall)})
}

// trimmed drops the points that lie inside a level stretch, or end one at the end.
func (c curve) trimmed() curve {
	kept := curve{c[0]}
	for i := 1; i < len(c); i++ {
		if c[i].misses < c[i-1].misses || i+1 < len(c) && c[i+1].misses < c[i].misses {
			kept = append(kept, c[i])
		}
	}
	return kept
}

// hull is the curve with its cliffs cut off. A policy that resists loops attains
// it, by keeping as much of a loop as fits.
func (c curve) hull() (h curve) {
	for _, p := range c {
		for len(h) > 1 && slope(h[len(h)-2], h.last()) <= slope(h.last(), p) {
			h = h[:len(h)-1]
		}
		h = append(h, p)
	}
	return h
}
