package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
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
	_, err := cluster.ReadKey(c.Key)
	return err
}

func (d *Daemon) startPeers() error {
	c := d.config
	if c.PeerListen == "" {
		return nil
	}
	key, keyErr := cluster.ReadKey(c.Key)
	strategy, err := coop.ParseLive(c.Coop)
	if err = errors.Join(keyErr, err); err != nil {
		return err
	}
	strategy.Measured = true // whichever it is, a peer slower than the origin is not asked
	d.peers, err = cluster.Start(context.Background(), cluster.Config{Listen: c.PeerListen, Join: c.Join, Key: key, Strategy: strategy, Cache: d.cache, Log: d.log})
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
			members = append(members, admin.Member{Address: m.Address, Self: m.Self, Coop: m.Strategy, Unresponsive: m.Resting})
		}
	}
	return members
}

func (dev *device) peerReadBytes() uint64 {
	if c, ok := dev.content.(interface{ peerReadBytes() uint64 }); ok {
		return c.peerReadBytes()
	}
	return 0
}

// drop reaches the copies that other nodes have of a device whose home this is,
// or they would supply the old bytes again.
func (dev *device) drop() {
	if k, ok := dev.content.(homeDisk); ok {
		k.home.Drop()
	}
	dev.partition.Drop()
}

// refreshMappings keeps the programs that have mapped a disk's file in step with
// other nodes' writes.
func refreshMappings(m *fuse.Mount, dev *device) {
	if k, ok := dev.content.(interface{ onChange(func(off, length int64)) }); ok {
		k.onChange(func(off, length int64) {
			_ = m.Bypass(dev.config.Name, off, length, func() error { return nil }) // it returns that nil
		})
	}
}

// poolDirectory returns nil unless the directory is shared with peers.
func (d *Daemon) poolDirectory(dev *device) (*cluster.Directory, error) {
	if d.peers == nil || !dev.config.Shared {
		return nil, nil
	}
	return d.peers.ShareDirectory(dev.config.Name, dev.config.Source, dev.partition)
}

// poolDisk gives a disk its part in the cluster, if there is one. It takes k
// over, even if it fails. origin is the source without model or faults.
func (d *Daemon) poolDisk(dev *device, k *disk, origin devices.Device) (content, error) {
	switch c := dev.config; {
	case d.peers == nil:
		return k, nil
	case c.Shared:
		image, err := d.peers.ShareImage(c.Name, c.Source, origin, k.Object)
		if err != nil {
			return nil, errors.Join(err, k.close())
		}
		return sharedDisk{k, image}, nil
	default:
		return homeDisk{k, d.peers.Export(c.Name, c.Source, k, k.Object)}, nil
	}
}

// sharedDisk is an image that every node reaches.
type sharedDisk struct {
	*disk
	image *cluster.Image
}

func (k sharedDisk) peerReadBytes() uint64 { return k.image.PeerReadBytes() }

func (k sharedDisk) close() error {
	k.image.Close()
	return k.disk.close()
}

// homeDisk is a disk that other nodes may attach.
type homeDisk struct {
	*disk
	home *cluster.Home
}

func (k homeDisk) WriteAt(p []byte, off int64) (int, error) { return k.home.WriteAt(p, off) }
func (k homeDisk) Trim(off, length int64) error             { return k.home.Trim(off, length) }
func (k homeDisk) peerReadBytes() uint64                    { return k.home.PeerReadBytes() }
func (k homeDisk) onChange(tell func(off, length int64))    { k.home.OnChange(tell) }

func (k homeDisk) Zero(off, length int64, deallocate bool) error {
	return k.home.Zero(off, length, deallocate)
}

func (k homeDisk) close() error {
	k.home.Close()
	return k.disk.close()
}

// homeFrontEnd lets other nodes attach this one's disks.
type homeFrontEnd struct{ daemon *Daemon }

func (homeFrontEnd) offer(dev *device) error {
	if k, ok := dev.content.(homeDisk); ok {
		k.home.Offer()
	}
	return nil
}

func (homeFrontEnd) clients(dev *device) int {
	if k, ok := dev.content.(homeDisk); ok {
		return k.home.Lessees()
	}
	return 0
}

func (homeFrontEnd) withdraw(ctx context.Context, dev *device) error {
	if k, ok := dev.content.(homeDisk); ok {
		return k.home.Withdraw(ctx)
	}
	return nil
}

func (f homeFrontEnd) stop(ctx context.Context) error {
	return inParallel(f.daemon.allDevices(), func(dev *device) error { return f.withdraw(ctx, dev) })
}

// attachedDisk is a disk whose home is another node.
type attachedDisk struct {
	*disk
	attachment *cluster.Attachment
}

func (d *Daemon) attach(dev *device, name string) (content, error) {
	attachment, err := d.peers.Attach(context.Background(), name, dev.config.ReadOnly)
	if err != nil {
		return nil, err
	}
	k, err := openDisk(dev.partition, dev.shape(attachment))
	if err != nil {
		return nil, err
	}
	attachment.Keep(k.Object)
	return attachedDisk{k, attachment}, nil
}

func (k attachedDisk) peerReadBytes() uint64                 { return k.attachment.PeerReadBytes() }
func (k attachedDisk) onChange(tell func(off, length int64)) { k.attachment.OnChange(tell) }

func (k attachedDisk) ReadAt(p []byte, off int64) (int, error) {
	if err := k.attachment.AwaitLease(); err != nil {
		return 0, err
	}
	return k.disk.ReadAt(p, off)
}

func (k attachedDisk) ReadCached(p []byte, off int64) bool {
	return k.attachment.Leased() && k.disk.ReadCached(p, off)
}

func (k attachedDisk) ViewCached(off int64, length int, use func([][]byte)) bool {
	return k.attachment.Leased() && k.disk.ViewCached(off, length, use)
}
