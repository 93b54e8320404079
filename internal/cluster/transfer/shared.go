package transfer

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// An image is known by this many samples. They guard against a mistake, and
// cost every node a read of the origin each.
const imageSamples, sampleBytes = 8, 4096

// share names an origin by all that is known of it, so that nodes that disagree
// exchange no pages even if neither has been refused.
func (x *Exchange) share(source *wire.Source) (coop.DeviceID, error) {
	source.Device, _ = wire.Digest(source.GetName(), uint64(source.GetKind()), uint64(source.GetSize()), source.GetMark(), uint64(source.GetModified()))
	if err := x.roster.CheckSource(source); err != nil {
		return 0, err
	}
	return coop.DeviceID(source.GetDevice()), nil
}

// ShareImage has peers supply the misses of cached, which fronts origin. source
// is the origin's path or URI. After stop, the cache object goes on alone.
func (x *Exchange) ShareImage(name, source string, origin io.ReaderAt, cached *cache.Object, tier TierReader, peerBytes *atomic.Uint64) (stop func(), err error) {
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
		entry.Mark, _ = wire.Digest(string(sample), entry.GetMark())
	}
	id, err := x.share(entry)
	if err != nil {
		return nil, err
	}
	o := x.AddDisk(&Device{ID: id, PeerBytes: peerBytes}, cached)
	x.roster.Publish(name, entry)
	withdrawTier := x.offerTier(name, id, tier)
	return func() {
		withdrawTier()
		x.roster.Publish(name, nil)
		o.Remove()
	}, nil
}

// Directory is a shared origin of files, which anybody may change. The nil
// Directory is one that is not shared.
type Directory struct {
	exchange     *Exchange
	name         string
	device       *Device
	withdrawTier func()
}

// ShareDirectory has peers supply the misses of the files given to
// [Directory.ShareFile]. Pages kept for other nodes go in partition too.
func (x *Exchange) ShareDirectory(name, path string, partition *cache.Partition, tier TierReader, peerBytes *atomic.Uint64) (*Directory, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	entry := &wire.Source{Kind: wire.Source_SHARED_DIRECTORY, Name: name, Mark: info.Sys().(*syscall.Stat_t).Ino}
	id, err := x.share(entry)
	if err != nil {
		return nil, err
	}
	d := &Directory{exchange: x, name: name}
	d.device = &Device{ID: id, PeerBytes: peerBytes, partition: partition}
	x.mu.Lock()
	x.directories[id] = d.device
	x.mu.Unlock()
	x.roster.Publish(name, entry)
	d.withdrawTier = x.offerTier(name, id, tier)
	return d, nil
}

// NameFile returns the name that every node has for one version of a file.
func NameFile(path string, inode uint64, size, mtime, ctime int64) (id, version uint64) {
	return wire.Digest(path, inode, uint64(size), uint64(mtime), uint64(ctime))
}

// ShareFile shares the pages of one version of a file, until release is called.
// current must turn false before they stop being that version's.
func (d *Directory) ShareFile(id, version uint64, cached *cache.Object, current func() bool) (release func()) {
	if d == nil || cached.Size() == 0 {
		return func() {}
	}
	name := coop.Object{Device: d.device.ID, ID: id, Version: version}
	o := d.exchange.newObject(d.device, name, cached)
	o.unchanged = current
	o.offer()
	return o.Remove
}

// Close gives up the pages kept for other nodes. Files are released one by one.
func (d *Directory) Close() {
	if d == nil {
		return
	}
	x := d.exchange
	d.withdrawTier()
	x.roster.Publish(d.name, nil)
	x.mu.Lock()
	delete(x.directories, d.device.ID)
	x.mu.Unlock()
	x.closeGuests(func(guest *Object) bool { return guest.device == d.device })
}
