package steer

import (
	"time"

	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

const (
	// leastStreamPages tells a stream from a single large read.
	leastStreamPages = 2 * extentPages
	// mostPagesAhead bounds what is spared for a reader whose progress cannot be seen.
	mostPagesAhead = 4096
	streamTimeout  = 2 * time.Second
)

// A stream is a file that the kernel is reading in order.
type stream struct {
	inode pagecache.Inode
	// The kernel has read the pages from first up to end, and the program those up to used.
	first, used, end uint64
	last             time.Duration
}

func (s *stream) isLive(now time.Duration) bool {
	return s.end-s.first > leastStreamPages && now-s.last < streamTimeout
}

// unread returns the first page that was read ahead and is still to be used.
func (s *stream) unread() uint64 { return max(s.used, s.end-min(s.end, mostPagesAhead)) }

// streams follows a device's sequential readers. A fast device may be given
// less memory than the kernel reads ahead, and to drop those pages before their
// use would have them read twice.
type streams [16]stream

func (all *streams) missed(event *pagecache.Event, now time.Duration) {
	// Another CPU may hold back a short run, which leaves a gap.
	const slack = 2 * extentPages
	end, spare := event.First+uint64(event.Pages), &all[0]
	for i := range all {
		s := &all[i]
		if s.inode == event.Inode && event.First+slack >= s.end && event.First <= s.end+slack {
			s.end, s.last = max(s.end, end), now
			return
		}
		if live, spareLive := s.isLive(now), spare.isLive(now); spareLive && !live || live == spareLive && s.last < spare.last {
			spare = s
		}
	}
	*spare = stream{event.Inode, event.First, event.First, end, now}
}

func (all *streams) used(event *pagecache.Event) {
	for i := range all {
		if s := &all[i]; s.inode == event.Inode && s.used <= event.First && event.First < s.end {
			s.used = min(event.First+uint64(event.Pages), s.end)
		}
	}
}

// awaits reports whether a reader is about to use any page from first up to end.
func (all *streams) awaits(inode pagecache.Inode, first, end uint64, now time.Duration) bool {
	for i := range all {
		if s := &all[i]; s.inode == inode && s.isLive(now) && first < s.end && end > s.unread() && s.used < s.end {
			return true
		}
	}
	return false
}

// pagesAhead counts the pages that wait for their readers.
func (all *streams) pagesAhead(now time.Duration) (pages int64) {
	for i := range all {
		if s := &all[i]; s.isLive(now) {
			pages += int64(s.end - s.unread())
		}
	}
	return pages
}
