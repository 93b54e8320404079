package daemon

import (
	"crypto/sha256"
	"fmt"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/lease"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/frontend/nbd"
	"github.com/ballastcache/ballast/internal/handover"
)

// A restart hands a running daemon over to a new process. restart.go is the old
// side, and takeover.go the new. They exchange these messages:
//
//	old → offer     the settings, the listeners and the sources' open files
//	new → answer    it has started, and serves nothing yet
//	                The old one writes back its dirty pages, pauses its clients
//	                and its peers, and closes its tier.
//	old → snapshot  the clients' connections and open files, and the leases
//	new → answer    it has restored them
//	old → commit    The new one serves from here on, and the old one never again.
//	both  move the cached pages, with cache.Export and cache.Import
//	old → (end)     it has closed the disks
//	new → answer    it has applied the rest of its config
//
// Up to the commit the old one can carry on. It kills the new one first, so a new
// one that has the snapshot and sees the channel end knows that it is alone. No
// write is held only in memory at that time, so the death of either loses none.
//
// The fields of these types are part of [handover.Version].

type offer struct {
	// Config is the settings in force, as a file.
	Config string
	// Added names the devices that came from `ballast add`.
	Added []string
	// Pinned lists the pins that came from `ballast pin`.
	Pinned    []string
	Listeners map[string]handover.FD // by service
	Mounts    map[string]fuse.Offer  // by [Daemon.mountsByKey]
	Devices   []offeredDevice        // those whose sources are open
	Place     *member.Place          // nil without peers
}

type offeredDevice struct {
	Name    string
	Clients int
	// Source is a disk's file or block device, with its locks, or the directory
	// under an inplace mount.
	Source     handover.FD
	Attachment *lease.AttachmentOffer
}

type snapshot struct {
	Sessions []nbd.Session
	Mounts   map[string]fuse.Snapshot
	Devices  map[string]deviceSnapshot
}

type deviceSnapshot struct {
	Faults []admin.ActiveFault
	// Untold is set if no client has heard of a failed flush.
	Untold bool
	// Unsynced is what a directory's next flush must sync.
	Unsynced map[uint64]string
	// At most one of these is set.
	Home       *lease.SavedHome
	Attachment *lease.SavedAttachment
}

type commit struct{ Go bool }

type answer struct{ Error string }

func answerTo(err error) answer {
	if err == nil {
		return answer{}
	}
	return answer{err.Error()}
}

// diskLabel names a disk's pages. It has the size, since a last partial page is
// cached with zeroes.
func diskLabel(name string, size int64) cache.Label {
	sum := sha256.Sum256(fmt.Appendf(nil, "disk %d %s", size, name))
	return cache.Label(sum[:])
}
