package devices

import "github.com/ballastcache/ballast/internal/storage/topology"

// DisksUnder returns the disks that hold a block device, a file or a directory,
// by their names in /sys/block, in order. It looks through partitions,
// device-mapper, md, btrfs, overlays and NVMe multipath, down to the disks that
// do the work. A path on a network or memory file system has none.
func DisksUnder(path string) ([]string, error) { return topology.Local().DisksUnder(path) }
