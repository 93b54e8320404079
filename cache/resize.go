package cache

import (
	"fmt"

	"github.com/ballastcache/ballast/cache/policy"
)

// Resize changes the memory for pages while the cache serves. Shrinking keeps
// the pages that the policy values most, never drops a dirty one, and gives
// the memory back to the kernel before it returns.
func (c *Cache) Resize(bytes int64) error {
	frames, err := framesIn(bytes, c.pageSize)
	if err != nil {
		return err
	}
	c.resizing.Lock()
	defer c.resizing.Unlock()
	table, err := newIndex(frames)
	if err != nil {
		return err
	}
	if err := c.grow(frames); err != nil {
		return err
	}

	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return ErrClosed
	}
	old := c.index.Load()
	if err = c.setCapacity(frames); err == nil {
		c.compact()
		old.copyTo(table)
		c.index.Store(table)
	}
	c.mu.Unlock()
	if err == nil {
		old.memory.releaseFrom(0)
		c.releaseFrom(frames)
	}
	return err
}

// setCapacity first writes back dirty pages if they would crowd the new size.
func (c *Cache) setCapacity(frames int) (err error) {
	before := c.capacity
	c.capacity = min(frames, before) // stops more pages from getting dirty
	for err == nil && c.dirtyPages > frames/2 {
		partitions := keys(c.partitions)
		c.mu.Unlock()
		for _, p := range partitions {
			if drainErr := p.drain(p.dueRuns(true), false); drainErr != nil {
				err = fmt.Errorf("cannot shrink until dirty pages can be written: %w", drainErr)
			}
		}
		c.mu.Lock()
	}
	if err == nil {
		err = c.pool.Resize(frames)
	}
	if err != nil {
		c.capacity = before
		return err
	}
	c.capacity, c.framesInUse = frames, max(frames, before)
	return nil
}

// compact brings every page below the capacity. It releases the lock now and
// then, but never after a growth, since the old index could then overflow.
func (c *Cache) compact() {
	if c.framesInUse == c.capacity {
		return
	}
	c.evictSurplus()
	for c.framesInUse > c.capacity {
		c.framesInUse--
		if from := policy.Frame(c.framesInUse); c.frames[from].is(live) {
			c.move(from)
		}
		c.yieldLock(c.framesInUse)
	}
}

func (c *Cache) move(from policy.Frame) {
	to, ok := c.pool.Move(from)
	if !ok {
		if c.dropForMove(from) == from {
			return
		}
		to, _ = c.pool.Move(from)
	}
	c.copyFrame(from, to)
}

// copyFrame moves a page to a frame that is not in the index.
func (c *Cache) copyFrame(from, to policy.Frame) {
	flags := c.vacate(from)
	c.occupy(to, c.frames[from].object, c.frames[from].page, flags)
	copy(c.page(to), c.page(from))
	c.frames[to].unlock()
}
