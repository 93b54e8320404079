package daemon

import (
	"os"
	"runtime/debug"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
)

// limitGarbage keeps a large cache or tier within its memory bound. The policy's tables
// are then most of the Go heap, and by default as much garbage again may pile
// up. They hold no pointers, so to collect more often costs little.
func limitGarbage(c config.Config) {
	if (c.Cache >= 512*size.MiB || c.TierSize >= 2*size.GiB) && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40)
	}
}
