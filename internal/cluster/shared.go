package cluster

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// An image is known by this many samples. They guard against a mistake, and
// cost every node a read of the origin each.
const imageSamples, sampleBytes = 8, 4096

type counter struct{ peerBytes atomic.Uint64 }

// PeerReadBytes returns how much of the device's misses peers have supplied.
func (c *counter) PeerReadBytes() uint64 { return c.peerBytes.Load() }

// share names an origin by all that is known of it, so that nodes that disagree
// exchange no pages even if neither has been refused.
func (n *Node) share(source *wire.Source) (coop.DeviceID, error) {
	source.Device, _ = digest(source.GetName(), uint64(source.GetKind()), uint64(source.GetSize()), source.GetMark(), uint64(source.GetModified()))
	if err := n.roster.checkSource(source); err != nil {
		return 0, err
	}
	return coop.DeviceID(source.GetDevice()), nil
}

// Image is a shared origin of fixed size, which nobody changes.
type Image struct {
	counter
	name   string
	object *object
}

// ShareImage has peers supply the misses of cached, which fronts origin. source
// is the origin's path or URI.
func (n *Node) ShareImage(name, source string, origin io.ReaderAt, cached *cache.Object) (*Image, error) {
	entry := &wire.Source{Kind: wire.Source_SHARED_IMAGE, Name: name, Size: cached.Size()}
	if info, err := os.Stat(source); err == nil && info.Mode().IsRegular() {
		entry.Modified = info.ModTime().UnixNano()
	}
	sample := make([]byte, min(sampleBytes, entry.GetSize()))
	for i := range int64(imageSamples) {
		off := (entry.GetSize() - int64(len(sample))) / (imageSamples - 1) * i &^ (sampleBytes - 1)
		if _, err := origin.ReadAt(sample, off); err != nil && !errors.Is(err, io.EOF) {
			return nil, fmt.Errorf("cannot read the image to compare it with the peers': %w", err)
		}
		entry.Mark, _ = digest(string(sample), entry.GetMark())
	}
	id, err := n.share(entry)
	if err != nil {
		return nil, err
	}
	image := &Image{name: name}
	image.object = n.enter(&device{id: id, peerBytes: &image.peerBytes}, cached)
	n.roster.publish(name, entry)
	return image, nil
}

// Close ends the image's part in the cluster. Its cache object goes on alone.
func (i *Image) Close() {
	i.object.node.roster.publish(i.name, nil)
	i.object.exit()
}

// Directory is a shared origin of files, which anybody may change. The nil
// Directory is one that is not shared.
type Directory struct {
	peerBytes atomic.Uint64
	node      *Node
	name      string
	device    *device
}

// ShareDirectory has peers supply the misses of the files given to
// [Directory.Wrap]. Pages kept for other nodes go in partition too.
func (n *Node) ShareDirectory(name, path string, partition *cache.Partition) (*Directory, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	entry := &wire.Source{Kind: wire.Source_SHARED_DIRECTORY, Name: name, Mark: info.Sys().(*syscall.Stat_t).Ino}
	id, err := n.share(entry)
	if err != nil {
		return nil, err
	}
	d := &Directory{node: n, name: name}
	d.device = &device{id: id, peerBytes: &d.peerBytes, partition: partition}
	n.mu.Lock()
	n.devices[id] = d.device
	n.mu.Unlock()
	n.roster.publish(name, entry)
	return d, nil
}

// Wrap is for [dir.Options].
func (d *Directory) Wrap(store devices.Device, contents dir.Contents) devices.Device {
	v := contents.Version
	if d == nil || contents.Path == "" || v.Size == 0 {
		return store
	}
	name := coop.Object{Device: d.device.id}
	name.ID, name.Version = digest(contents.Path, v.Inode, uint64(v.Size), uint64(v.Mtime), uint64(v.Ctime))
	o := d.node.newObject(d.device, name, contents.Pages)
	o.unchanged = contents.Current
	o.offer()
	return sharedFile{store, o}
}

// PeerReadBytes returns how much of the files' misses peers have supplied.
func (d *Directory) PeerReadBytes() uint64 {
	if d == nil {
		return 0
	}
	return d.peerBytes.Load()
}

// Close gives up the pages kept for other nodes. Each file ends its own part.
func (d *Directory) Close() {
	if d == nil {
		return
	}
	n := d.node
	n.roster.publish(d.name, nil)
	n.mu.Lock()
	delete(n.devices, d.device.id)
	n.mu.Unlock()
	n.closeGuests(func(guest *object) bool { return guest.device == d.device })
}

// sharedFile is there to hear of the file's end.
type sharedFile struct {
	devices.Device
	object *object
}

func (f sharedFile) Close() error {
	f.object.withdraw()
	return f.Device.Close()
}

func (f sharedFile) Zero(off, length int64, deallocate bool) error {
	if store, ok := f.Device.(devices.Zeroer); ok {
		return store.Zero(off, length, deallocate)
	}
	return errors.ErrUnsupported
}

func (f sharedFile) Extent(off, limit int64) (length int64, hole bool, err error) {
	if store, ok := f.Device.(devices.Mapper); ok {
		return store.Extent(off, limit)
	}
	return limit, false, nil
}
