package steer

import (
	"cmp"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

const (
	// nodesPerTick surveys about a gigabyte of small pages in a second.
	nodesPerTick = 400
	// A call that lists files takes as long as this many that copy a node.
	listingCost    = 8
	mostSurveys    = 256
	surveyInterval = time.Minute
)

// A survey looks for the pages of a file that the model does not know, most of
// all those that were cached before the daemon started. A hit on one asks for
// it. Without that, they could be neither counted nor dropped.
type survey struct {
	fileSystem uint32
	inode      pagecache.Inode
	next       uint64
}

type surveys struct {
	waiting []survey
	// recent keeps a file from being surveyed again and again.
	recent [mostSurveys]struct {
		inode pagecache.Inode
		at    time.Duration
	}
}

func (all *surveys) request(event *pagecache.Event, now time.Duration) {
	// The use of a small file from its start shows all its pages.
	if event.First == 0 || len(all.waiting) >= mostSurveys {
		return
	}
	last := &all.recent[policy.Key(uint64(event.Inode), 0)%mostSurveys]
	if last.inode != event.Inode || now-last.at > surveyInterval {
		last.inode, last.at = event.Inode, now
		all.waiting = append(all.waiting, survey{fileSystem: event.FileSystem, inode: event.Inode})
	}
}

// survey goes on with the surveys that wait, for one tick.
func (s *Steerer) survey() {
	all := &s.model.surveys
	for left := nodesPerTick; left > 0; left-- {
		if len(all.waiting) == 0 {
			if !s.listMore() {
				return
			}
			left -= listingCost
			continue
		}
		file := &all.waiting[0]
		d := s.byNumber[file.fileSystem]
		if d != nil {
			file.next = s.pages.Survey(file.fileSystem, file.inode, file.next, func(first uint64, order uint8) {
				s.model.adopt(d.share, file.inode, first, order)
			})
		}
		if d == nil || file.next == 0 {
			all.waiting = all.waiting[1:]
		}
	}
}

// listMore asks for surveys of a few more of the files that were cached before
// their file system was watched, and reports whether there may be others. In a
// cgroup it does not, since most of those pages belong to other programs.
func (s *Steerer) listMore() bool {
	all := &s.model.surveys
	for _, d := range s.devices {
		if !d.isMounted() || s.domain.Cgroup != "" || s.model.extents.len >= s.model.mostExtents {
			continue
		}
		from, root := d.listed, pagecache.Inode(d.evictor.root.Swap(0))
		if from == 0 && root == 0 {
			continue
		}
		d.listed = s.pages.ListCached(cmp.Or(root, from), root != 0, func(inode pagecache.Inode) {
			all.waiting = append(all.waiting, survey{fileSystem: d.fileSystem.Number, inode: inode})
		})
		return true
	}
	return false
}
