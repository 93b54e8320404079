package cache

import (
	"fmt"
	"math/bits"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
)

// arena holds every frame's header and page.
type arena struct {
	frames    []frame
	pages     []byte
	pageSize  int
	pageShift uint

	frameMemory, pageMemory *region
}

// newArena reserves room to grow to the machine's memory, or, where address
// space is rationed, just what was asked for.
func newArena(frames, pageSize int) (*arena, error) {
	a := &arena{pageSize: pageSize, pageShift: uint(bits.TrailingZeros(uint(pageSize)))}
	var machine unix.Sysinfo_t
	_ = unix.Sysinfo(&machine) // on failure there is merely no room to grow
	room := min(int(machine.Totalram*uint64(machine.Unit))/pageSize, maxFrames)
	if err := a.reserve(max(frames, room)); err != nil {
		if err := a.reserve(frames); err != nil {
			return nil, err
		}
	}
	return a, a.grow(frames)
}

func (a *arena) reserve(frames int) (err error) {
	if a.pageMemory, err = reserve(frames * a.pageSize); err != nil {
		return err
	}
	if a.frameMemory, err = reserve(frames * int(unsafe.Sizeof(frame{}))); err != nil {
		return err
	}
	a.pages, a.frames = a.pageMemory.bytes, viewAs[frame](a.frameMemory)[:frames]
	return nil
}

func (a *arena) grow(frames int) error {
	if frames > len(a.frames) {
		return fmt.Errorf("the cache cannot grow beyond %s on this machine: ask for less", size.Format(a.bytes(len(a.frames))))
	}
	if err := a.pageMemory.commit(frames * a.pageSize); err != nil {
		return err
	}
	return a.frameMemory.commit(frames * int(unsafe.Sizeof(frame{})))
}

// releaseFrom frees the pages of the frames from first on. Their headers stay:
// a late hit may still be counted in one's pins.
func (a *arena) releaseFrom(first int) { a.pageMemory.releaseFrom(first * a.pageSize) }

func (a *arena) page(f policy.Frame) []byte {
	start := int(f) << a.pageShift
	return a.pages[start : start+a.pageSize]
}

func (a *arena) bytes(pages int) int64 { return int64(pages) << a.pageShift }

// span is the pages from first up to, but not including, end.
type span struct{ first, end int64 }

// wholeObject covers any object's pages.
var wholeObject = span{0, 1 << 62}

func (s span) len() int                 { return int(s.end - s.first) }
func (s span) has(page int64) bool      { return s.first <= page && page < s.end }
func (s span) overlaps(other span) bool { return s.first < other.end && other.first < s.end }

// touched returns the pages that a range of bytes overlaps.
func (a *arena) touched(off, length int64) span {
	if length == 0 {
		return span{}
	}
	return span{off >> a.pageShift, (off+length-1)>>a.pageShift + 1}
}

// within returns how far into its page a byte lies.
func (a *arena) within(off int64) int { return int(off) & (a.pageSize - 1) }
