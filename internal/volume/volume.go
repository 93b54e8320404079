// Package volume is a device as front ends and peers see it: a cached disk, or
// a cached directory.
//
// A disk can be reached in several ways at once: over NBD, through the mount
// and from other nodes. A [Volume] keeps those in step. It checks the lease
// before every read, has the home put every change in order, and invalidates
// what the kernel has cached for the mount.
package volume

import (
	"io"
	"sync/atomic"

	"github.com/ballastcache/ballast/internal/shadow"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/traffic"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// Volume is one device. It is safe for concurrent use. The methods in disk.go
// are only for a volume whose Directory is nil.
type Volume struct {
	*state
	// way is how the calls made through this value arrive. All the values of one
	// device share its state.
	way way
	// told counts the failures that Flush has reported through this value.
	told atomic.Uint64
}

type way uint8

const (
	direct way = iota
	throughMount
	throughHome
)

type state struct {
	// Traffic is where front ends count their clients' requests.
	Traffic traffic.Meter

	directory *dir.Directory // nil for a disk

	pages      Pages
	source     Source
	readOnly   bool
	toldAnyone atomic.Uint64
	inherited  uint64 // failures, from before a restart
	lease      Lease  // nil unless another node is the disk's home
	order      Order  // nil unless this node is
	kernel     kernelCache
	ledger     *shadow.Ledger  // may be nil
	health     *health.Monitor // may be nil
}

// Source is the file, block device or remote behind a disk. Reads and writes
// reach it through the disk's [Pages]. It may have a method ReadOnly() bool.
type Source interface {
	io.Closer
	Flush() error
}

// NewDisk serves pages, which cache source. The volume closes the source.
func NewDisk(pages Pages, source Source) *Volume {
	protected, ok := source.(interface{ ReadOnly() bool })
	return &Volume{state: &state{pages: pages, source: source, readOnly: ok && protected.ReadOnly()}}
}

// NewDirectory serves a tree of files. The volume closes it.
func NewDirectory(d *dir.Directory) *Volume {
	return &Volume{state: &state{directory: d, source: d, readOnly: d.ReadOnly()}}
}

// Directory returns the volume's files, or nil if it is a disk.
func (v *Volume) Directory() *dir.Directory { return v.directory }

// Size returns a disk's length in bytes, which can only grow. A directory's is 0.
func (v *Volume) Size() int64 {
	if v.directory != nil {
		return 0
	}
	return v.pages.Size()
}

// ReadOnly reports whether the volume refuses changes.
func (v *Volume) ReadOnly() bool { return v.readOnly }

// Sync makes every write that has returned durable. Unlike [Volume.Flush], it
// does not use up an error that a client's next flush should see.
func (v *Volume) Sync() error {
	if v.directory != nil {
		return v.source.Flush()
	}
	return v.pages.FlushRange(0, v.pages.Size())
}

// WriteBack gives a disk's source the writes that only the cache has.
func (v *Volume) WriteBack() error {
	if v.directory != nil {
		return v.source.Flush()
	}
	return v.pages.WriteBack()
}

// SectorSize returns the least that a disk's source moves at once.
func (v *Volume) SectorSize() int {
	if source, ok := v.source.(interface{ SectorSize() int }); ok {
		return source.SectorSize()
	}
	return 1
}

// Close closes the source. Close the device's partition first.
func (v *Volume) Close() error { return v.source.Close() }
