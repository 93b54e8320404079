package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/volume"
)

func checkShared(dev config.Device) error {
	if dev.Shared && dev.WriteBack && !isDirectory(dev) {
		return fmt.Errorf("a shared image is read-only, so it cannot be writeback: to write it, serve it on one node and give the others peer://%s", dev.Name)
	}
	return nil
}

func checkKey(c config.Config) error {
	if c.Key == "" {
		return nil
	}
	_, err := member.ReadKeys(c.Key)
	return err
}

func (d *Daemon) startPeers() error {
	c := d.config
	if c.PeerListen == "" {
		return nil
	}
	keys, keyErr := member.ReadKeys(c.Key)
	strategy, err := coop.ParseLive(c.Coop)
	if err = errors.Join(keyErr, err); err != nil {
		return err
	}
	strategy.Measured = true // whichever it is, a peer slower than the origin is not asked
	d.peers, err = cluster.Start(context.Background(), member.Config{Listen: c.PeerListen, Join: c.Join, Key: keys[0], OtherKeys: keys[1:], Log: d.log, Inherited: d.inherited.place()}, d.cache, strategy)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, d.peers.Close)
	d.endpoints = append(d.endpoints, "peer-listen", d.peers.Address(), "members", len(d.peers.Members()), "coop", strategy.Name)
	return d.addFrontEnd(homeFrontEnd{d})
}

// warnOfKey comes last in a start, so that one that fails prints one line.
func (d *Daemon) warnOfKey() error {
	if info, err := os.Stat(d.config.Key); err == nil && info.Mode()&0o004 != 0 {
		d.log.Warn("every user of this host may read the cluster's key, and so its devices: chmod 600 it", "key", d.config.Key)
	}
	return nil
}

func (d *Daemon) members() (members []admin.Member) {
	if d.peers != nil {
		for _, m := range d.peers.Members() {
			members = append(members, admin.Member{Address: m.Address, Self: m.Self, Coop: m.Strategy, Unresponsive: m.Unresponsive})
		}
	}
	return members
}

// drop reaches the copies that other nodes have of a device whose home this is,
// or they would supply the old bytes again.
func (dev *device) drop() {
	// The tier goes first, or it would refill the cache, and again after the peers,
	// which may have refilled it.
	dev.tier.Load().Drop()
	if dev.home != nil {
		dev.home.Drop()
	}
	dev.partition.Drop()
	if dev.home != nil || dev.config.Shared {
		dev.tier.Load().Drop()
		dev.partition.Drop()
	}
	if mount := dev.mount.Load(); mount != nil {
		mount.Drop(dev.config.Name)
	}
}

// shareDisk gives a disk its part in the cluster, if there is one. origin is
// the source without model or faults.
func (d *Daemon) shareDisk(dev *device, disk *volume.Volume, pages *cache.Object, origin devices.Device) (err error) {
	switch c := dev.config; {
	case d.peers == nil:
	case c.Shared:
		dev.leaveCluster, err = d.peers.ShareImage(c.Name, c.Source, origin, pages, d.tierForPeers(dev), &dev.peerBytes)
	default:
		dev.home = d.peers.Export(c.Name, c.Source, disk, pages, &dev.peerBytes)
		dev.leaveCluster = dev.home.Close
	}
	return err
}

// attach opens a disk whose home is another node.
func (d *Daemon) attach(dev *device, name string) (_ *volume.Volume, err error) {
	if offer := d.inherited.device(dev.config.Name).Attachment; offer != nil {
		dev.attachment = d.peers.Reattach(name, offer)
	} else if dev.attachment, err = d.peers.Attach(context.Background(), name, dev.config.ReadOnly); err != nil {
		return nil, err
	}
	disk, pages, err := dev.openDisk(dev.attachment)
	if err == nil {
		d.addToTier(dev)
		dev.attachment.Keep(disk, pages, &dev.peerBytes)
	}
	return disk, err
}

// homeFrontEnd lets other nodes attach this one's disks.
type homeFrontEnd struct{ daemon *Daemon }

func (homeFrontEnd) offer(dev *device) error {
	if dev.home != nil {
		dev.home.Offer()
	}
	return nil
}

func (homeFrontEnd) clients(dev *device) int {
	if dev.home == nil {
		return 0
	}
	return dev.home.Lessees()
}

func (homeFrontEnd) withdraw(ctx context.Context, dev *device) error {
	if dev.home == nil {
		return nil
	}
	return dev.home.Withdraw(ctx)
}

func (f homeFrontEnd) stop(ctx context.Context) error {
	return inParallel(f.daemon.allDevices(), func(dev *device) error { return f.withdraw(ctx, dev) })
}
