package daemon

import (
	"context"

	"github.com/ballastcache/ballast/internal/cluster/member"
)

// This file is the cluster's part in a restart. Package lease explains why it is safe.

// pausePeers comes after the node's own clients are paused, and the homes before the
// attachments. So two nodes that restart together never wait for each other.
func (r *restart) pausePeers(ctx context.Context) error {
	if r.peers == nil {
		return nil
	}
	for _, dev := range r.devices {
		if dev.home != nil {
			r.undo = append(r.undo, dev.home.Resume)
		}
	}
	err := inParallel(r.devices, func(dev *device) error {
		if dev.home == nil {
			return nil
		}
		return dev.home.Pause(ctx)
	})
	if err != nil {
		return err
	}
	for _, dev := range r.devices {
		if dev.attachment != nil {
			dev.attachment.Pause()
			r.undo = append(r.undo, dev.attachment.Resume)
		}
	}
	r.undo = append(r.undo, r.peers.AskPeersLast) // The tier has been opened again by then.
	return nil
}

// abandonPeers closes the port before it ends the sessions, so that the lessees'
// next ones reach the new process.
func (r *restart) abandonPeers() {
	if r.peers == nil {
		return
	}
	r.peersDrained = r.peers.Abandon()
	for _, dev := range r.devices {
		if dev.home != nil {
			dev.home.Abandon()
		}
	}
}

func (dev *device) savePeers(saved *deviceSnapshot) {
	if dev.home != nil {
		saved.Home = dev.home.Save()
	}
	if dev.attachment != nil {
		saved.Attachment = dev.attachment.Save()
	}
}

// place returns the node's place among its peers, or nil. The inheritance may be nil.
func (in *inheritance) place() *member.Inherited {
	if in == nil || in.Place == nil {
		return nil
	}
	return &member.Inherited{Place: *in.Place, Files: in.files}
}

// restorePeers returns the function that takes up the node's place.
func (d *Daemon) restorePeers(state snapshot) (start func(), err error) {
	if d.peers == nil {
		return func() {}, nil
	}
	d.peers.AskPeersLast()
	var changing []*device // Other nodes write these.
	for _, dev := range d.devices {
		switch saved := state.Devices[dev.config.Name]; {
		case saved.Home != nil:
			if err := dev.home.Restore(saved.Home); err != nil {
				return nil, err
			}
			if len(saved.Home.Holders) > 0 {
				changing = append(changing, dev)
			}
		case saved.Attachment != nil:
			dev.attachment.Restore(saved.Attachment)
			changing = append(changing, dev)
		}
	}
	return func() {
		if err := d.peers.Rejoin(); err != nil {
			d.fail(err)
		}
		for _, dev := range changing {
			if dev.attachment != nil {
				dev.attachment.Resume()
			}
			// The old process may not have told the kernel of the last changes.
			dev.volume.ChangedByPeer(0, dev.volume.Size())
		}
	}, nil
}
