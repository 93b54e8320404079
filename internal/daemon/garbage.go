package daemon

import (
	"os"
	"runtime/debug"

	"github.com/ballastcache/ballast/internal/text/size"
)

// limitGarbage keeps a large cache within its memory bound. The policy's tables
// are then most of the Go heap, and by default as much garbage again may pile
// up. They hold no pointers, so to collect more often costs little.
func limitGarbage(cache size.Memory) {
	if cache >= 512*size.MiB && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40)
	}
}
