package steer

import (
	"math"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// There are counts for leastCounted files, and one more for each memoryPerCount.
	leastCounted   = 1 << 14
	memoryPerCount = 256 * size.KiB
	countWays      = 4
)

// fileCounts counts the pages that reads of each file have used and missed. Its
// size is fixed: a new file takes the place of the least read of a few others.
type fileCounts [][countWays]fileCount

type fileCount struct {
	inode pagecache.Inode
	// file tells apart the files that have had the inode's address.
	file         uint64
	used, missed uint32
}

func newFileCounts(memory int64) fileCounts {
	return make(fileCounts, (leastCounted+memory/memoryPerCount)/countWays)
}

func (c fileCounts) set(inode pagecache.Inode) *[countWays]fileCount {
	return &c[policy.Key(uint64(inode), 0)%uint64(len(c))]
}

func (c fileCounts) note(event *pagecache.Event) {
	if event.Kind != pagecache.Used && event.Kind != pagecache.Missed {
		return
	}
	set := c.set(event.Inode)
	count := &set[0]
	for i := range set {
		if set[i].inode == event.Inode {
			count = &set[i]
			break
		} else if set[i].total() < count.total() {
			count = &set[i]
		}
	}
	if count.inode != event.Inode || count.file != event.File {
		*count = fileCount{inode: event.Inode, file: event.File}
	}
	if event.Kind == pagecache.Missed {
		count.missed = uint32(min(uint64(count.missed)+uint64(event.Pages), math.MaxUint32))
	} else {
		count.used = uint32(min(uint64(count.used)+uint64(event.Pages)*uint64(event.Weight), math.MaxUint32))
	}
}

func (c *fileCount) total() uint64 { return uint64(c.used) + uint64(c.missed) }

// of estimates a file's hits. The first use of a page is part of its miss.
func (c fileCounts) of(inode pagecache.Inode) (hits, misses uint64) {
	for _, count := range c.set(inode) {
		if count.inode == inode {
			return uint64(count.used - min(count.used, count.missed)), uint64(count.missed)
		}
	}
	return 0, 0
}
