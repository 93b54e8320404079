package steer

import (
	"time"

	"github.com/ballastcache/ballast/internal/shadow"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// ownMemory is about what the daemon takes from the cache.
	ownMemory = 8 * size.MiB
	// readAheadPages is about what one wait fetches for a sequential reader.
	readAheadPages = 64
	// influence is how long after a drop a difference from the kernel is put down to steering.
	influence = time.Minute
)

// compare holds an event against what the kernel would have done alone, and
// adds the difference to the device's saving.
func (s *Steerer) compare(d *device, event *pagecache.Event) {
	file, pages := event.File, uint64(event.Pages)
	var saved float64
	switch event.Kind {
	case pagecache.Used:
		missed, _ := s.kernel.Access(file, event.First, pages, shadow.Use, true)
		if event.Sequential {
			pages = max(pages, readAheadPages)
		}
		saved = missed * float64(d.price.latency()) / float64(pages)
	case pagecache.Missed:
		missed, sampled := s.kernel.Access(file, event.First, pages, shadow.Load, false)
		d.share.recent.hits += (sampled - missed) / extentPages // had they not been dropped
		saved = (missed - sampled) * float64(d.share.cost) / float64(min(pages, extentPages))
	case pagecache.Written:
		s.kernel.Access(file, event.First, pages, shadow.Use, false)
	case pagecache.Discarded:
		s.kernel.Forget(file, event.First, pages)
	}
	if s.lastDrop > 0 && s.model.now-s.lastDrop < influence {
		d.saved += time.Duration(saved)
	}
}
