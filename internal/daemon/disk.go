package daemon

import (
	"errors"
	"sync/atomic"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
)

// disk is the content of a file, a block device or a remote.
type disk struct {
	*cache.Object
	store    devices.Device
	readOnly bool
	// unreported is a failed flush that no client has heard of. The kernel
	// reports each failure once, and it is the writers who must know.
	unreported atomic.Pointer[error]
}

// openDisk takes store over, even if it fails.
func openDisk(partition *cache.Partition, store devices.Device) (*disk, error) {
	object, err := partition.Open(store, store.Size())
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	protected, ok := store.(interface{ ReadOnly() bool })
	return &disk{Object: object, store: store, readOnly: ok && protected.ReadOnly()}, nil
}

func (k *disk) ReadOnly() bool { return k.readOnly }

func (k *disk) Flush() error {
	err := k.Object.Flush()
	if earlier := k.unreported.Swap(nil); earlier != nil && err == nil {
		return *earlier
	}
	return err
}

func (k *disk) sync() error {
	if err := k.WriteBack(); err != nil {
		return err
	}
	err := k.store.Flush()
	if err != nil {
		k.unreported.Store(&err)
	}
	return err
}

func (k *disk) close() error { return k.store.Close() }
