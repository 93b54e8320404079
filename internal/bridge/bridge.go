// Package bridge gives package peer a way into package cache that is no part of
// the cache's public API.
package bridge

// Package cache sets these as it is loaded.
var (
	// PagesOf takes a *cache.Object.
	PagesOf func(object any) Pages
	// FreeFrames takes a *cache.Cache.
	FreeFrames func(cache any) int
)

// Pages is a cache object, page by page. No method waits for the store, or
// counts as a hit or a miss.
type Pages interface {
	// Watch replaces the object's watcher. Nil is none.
	Watch(Watcher)
	// Holds reports whether the page is cached and clean.
	Holds(page int64) bool
	// Used reports whether the page has had a hit since Used last asked.
	Used(page int64) bool
	// Touch renews the page, as a hit would.
	Touch(page int64)
	// Drop frees a clean page without telling the watcher, and reports whether
	// the page is now absent. One read ahead stays until its reader has had it.
	Drop(page int64) bool
	// Peek copies a clean page, padded with zeroes, or reports false.
	Peek(page int64, into []byte) bool
	// Insert caches the whole pages in data, unless someone is busy with them.
	// It asks valid once any later write or Drop is sure to supersede them.
	Insert(first int64, data []byte, valid func() bool)
}

// Watcher supplies an object's misses and hears of the pages that leave it.
type Watcher interface {
	// Fill reads data, which starts at a page, in the store's stead.
	Fill(data []byte, off int64, store func(data []byte, off int64) error) (Filled, error)
	// Left runs under the cache's lock. If the page is the policy's victim,
	// bytes are its contents until Left returns; if it was discarded, nil.
	Left(page int64, bytes []byte)
}

// Filled is the outcome of a [Watcher.Fill].
type Filled struct {
	// Spared counts the bytes that did not come from the store.
	Spared int
	// Landed, if set, is called without any lock once the pages are cached or
	// never will be, even after an error. The data is intact until it returns.
	Landed func()
}
