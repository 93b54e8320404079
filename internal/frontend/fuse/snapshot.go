package fuse

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ballastcache/ballast/internal/frontend/fuse/session"
	"github.com/ballastcache/ballast/internal/handover"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// A mount moves to another process in two steps. The other process first adopts an
// [Offer], and adds the same devices. Then this one pauses and saves a [Snapshot]
// of all that the kernel refers to by number (save.go), which the other restores
// (restore.go). The fields of these types are part of [handover.Version].

// Offer is the part of a mount that never changes.
type Offer struct {
	Session session.Offer
	Point   string
	Device  uint64
}

// Snapshot is the state of a paused mount.
type Snapshot struct {
	Postponed            [][]byte
	LastNode, LastHandle uint64
	Modified             time.Time
	FileSystems          []savedFileSystem
	Sources              []savedSource
	Handles              []savedHandle
}

// savedFileSystem is an entry of [inodeNumbers].
type savedFileSystem struct {
	Source        string
	Device, Index uint64
}

type savedSource struct {
	Name          string
	Top           uint64
	First         fuse.Attr
	Nodes         []savedNode // the top among them
	Scanners      []uint64
	Displacements uint64
	Retries       []savedRetry
	// Locks is the file that bears a disk's locks.
	Locks handover.FD
	// Exported is set once a file handle has been used.
	Exported bool
}

type savedNode struct {
	ID, Generation, Lookups uint64
	Identity                dir.ID
	Kind                    uint16
	Names                   []savedName
	// Current is set if a lookup of the file finds this node.
	Current bool
	Anchor  handover.FD
	// Displacement is zero, or the number of one that lasts for DisplacedFor.
	Displacement uint64
	DisplacedFor time.Duration

	HasPages               bool
	MappedOnSource         bool
	PagesOf                uint64 // a sealed [dir.Stamp]
	Told                   dir.Version
	End                    int64
	EndKnown               bool
	EarlierEnds            []int64
	UnseenStart, UnseenEnd int64
	Opened                 *savedOpening
	Locks                  *savedLocks
}

type savedName struct {
	Parent    uint64
	Name      string
	LeasedFor time.Duration
}

type savedRetry struct {
	Thread                uint32
	Latest, Displacements uint64
}

type savedOpening struct {
	Wanted        bool
	Backing       int32 // zero without passthrough
	BackingRights *savedRights
}

// savedRights is nil for the daemon's own.
type savedRights struct {
	Owner     fuse.Owner
	Groups    []int
	Effective uint64
}

type savedLocks struct {
	Holders                         []savedHolder
	HasRanges, HoldsIndex, HasIndex bool
	Database                        uint64 // a node
}

type savedHolder struct {
	Owner                  uint64
	Flock, Mount           bool
	User                   uint32
	File                   handover.FD // the open file description that has the locks
	Through                uint64      // a handle
	LockedStart, LockedEnd int64
}

type savedHandle struct {
	ID, Node                                     uint64 // Node is zero for the list of devices.
	User, Thread                                 uint32
	Writes, ReadWrite, Cached, Passes, Unflushed bool
	Opener                                       *savedRights
	// One of these three is set for a handle that has a node.
	File      *dir.SavedHandle
	Directory handover.FD
	IsDisk    bool
	// Device is a directory's, and Untold says that a disk's client has yet to hear
	// of a failed flush.
	Device uint64
	Untold bool
}
