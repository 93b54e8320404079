package steer

import (
	"iter"
	"math"
	"math/bits"
	"os"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

// extentPages is the policy's unit. One frame for each page would cost 3% of
// the memory that it describes.
const extentPages = 16

var (
	pageBytes   = int64(os.Getpagesize())
	extentBytes = extentPages * pageBytes
)

// A pageSet has one bit for each page of an extent.
type pageSet uint16

func (s pageSet) len() int64 { return int64(bits.OnesCount16(uint16(s))) }

// pagesBetween is the set of pages from first up to end, within one extent.
func pagesBetween(first, end uint64) pageSet { return pageSet(1<<end - 1<<first) }

// extentID numbers the records of an extentTable from 1; 0 is none.
type extentID uint32

type extentKey struct {
	inode pagecache.Inode
	index uint32
}

// extentsOf splits a run of a file's pages by extent.
func extentsOf(inode pagecache.Inode, first, pages uint64) iter.Seq2[extentKey, pageSet] {
	return func(yield func(extentKey, pageSet) bool) {
		for end := first + pages; first < end && first/extentPages <= math.MaxUint32; {
			start := first - first%extentPages
			if !yield(extentKey{inode, uint32(first / extentPages)}, pagesBetween(first-start, min(end-start, extentPages))) {
				return
			}
			first = start + extentPages
		}
	}
}

// An extent records sixteen adjacent pages of a file. Either the policy keeps
// it in a frame, or it is a victim, which waits in its device's list until
// memory is needed.
type extent struct {
	inode pagecache.Inode
	index uint32

	chain      extentID // the next in its bucket, or among the free records
	prev, next extentID // among victims
	frame      policy.Frame

	// wanted is empty in a victim. Otherwise it is the pages that have come in
	// since the policy admitted the extent, whether or not the kernel still has them.
	wanted  pageSet
	present pageSet // those that the kernel has
	unused  pageSet // those that nobody has been seen to use yet

	partition uint16
	order     uint8 // of the largest folio
	mapped    bool
	proven    bool // it has been used more than once
}

func (e *extent) isVictim() bool { return e.wanted == 0 }

// extentTable finds extents by file and index. It holds no pointers and grows
// in chunks, so it gives the collector no work and never needs twice its size.
type extentTable struct {
	chunks  []*[chunkExtents]extent
	buckets []extentID
	issued  extentID // the highest id so far
	free    extentID
	len     int
}

const chunkExtents = 1024

func (t *extentTable) at(id extentID) *extent { return &t.chunks[id/chunkExtents][id%chunkExtents] }

func (t *extentTable) bucket(key extentKey) *extentID {
	return &t.buckets[policy.Key(uint64(key.inode), int64(key.index))&uint64(len(t.buckets)-1)]
}

// find returns 0 if the table has no such extent.
func (t *extentTable) find(key extentKey) extentID {
	if t.len == 0 {
		return 0
	}
	id := *t.bucket(key)
	for id != 0 {
		e := t.at(id)
		if e.inode == key.inode && e.index == key.index {
			break
		}
		id = e.chain
	}
	return id
}

// add makes an empty record for a key that the table does not have.
func (t *extentTable) add(key extentKey) extentID {
	if t.len++; t.len > len(t.buckets) {
		t.rehash()
	}
	id := t.free
	if id != 0 {
		t.free = t.at(id).chain
	} else {
		t.issued++
		if id = t.issued; int(id/chunkExtents) == len(t.chunks) {
			t.chunks = append(t.chunks, new([chunkExtents]extent))
		}
	}
	head := t.bucket(key)
	*t.at(id) = extent{inode: key.inode, index: key.index, chain: *head}
	*head = id
	return id
}

func (t *extentTable) rehash() {
	t.buckets = make([]extentID, max(2*len(t.buckets), chunkExtents))
	for id, e := range t.all {
		head := t.bucket(extentKey{e.inode, e.index})
		e.chain, *head = *head, id
	}
}

// all yields every extent. The one in hand may be removed.
func (t *extentTable) all(yield func(extentID, *extent) bool) {
	for id := extentID(1); id <= t.issued; id++ {
		if e := t.at(id); e.inode != 0 && !yield(id, e) {
			return
		}
	}
}

func (t *extentTable) remove(id extentID) {
	e := t.at(id)
	link := t.bucket(extentKey{e.inode, e.index})
	for *link != id {
		link = &t.at(*link).chain
	}
	*link = e.chain
	*e = extent{chain: t.free}
	t.free = id
	t.len--
}

// victimList holds extents in the order in which the policy gave them up.
type victimList struct {
	oldest, newest extentID
	len            int
}

func (l *victimList) push(t *extentTable, id extentID) {
	e := t.at(id)
	if e.prev, e.next = l.newest, 0; l.newest != 0 {
		t.at(l.newest).next = id
	} else {
		l.oldest = id
	}
	l.newest = id
	l.len++
}

func (l *victimList) remove(t *extentTable, id extentID) {
	e := t.at(id)
	if e.prev != 0 {
		t.at(e.prev).next = e.next
	} else {
		l.oldest = e.next
	}
	if e.next != 0 {
		t.at(e.next).prev = e.prev
	} else {
		l.newest = e.prev
	}
	l.len--
}
