package trace

import (
	"encoding/binary"
	"math"
)

// FileSystem describes the file system that was mounted on a recorded device.
type FileSystem struct {
	MountPoint string
	// CacheBytes is the memory that the kernel had for its page cache, which all
	// the devices shared. It is 0 if the recorder did not measure it.
	CacheBytes int64
	// Steered is set if Ballast was steering that cache.
	Steered bool
}

// FileSystem records that a device has a file system mounted.
func (w *Writer) FileSystem(device uint32, f FileSystem) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return w.err
	}
	var steered uint64
	if f.Steered {
		steered = 1
	}
	var body []byte
	for _, field := range []uint64{uint64(device), uint64(f.CacheBytes), steered} {
		body = binary.AppendUvarint(body, field)
	}
	w.appendMetadata(tagFileSystem, append(body, f.MountPoint...))
	return w.flushIfFull()
}

func (d *recordedDecoder) noteFileSystem(body *varints) {
	device, cacheBytes, steered := body.unsigned(), body.unsigned(), body.unsigned()
	if device >= uint64(len(d.devices)) || cacheBytes > math.MaxInt64/4 || len(body.data) > maxNameBytes {
		body.broken = true
		return
	}
	if d.ledger.fileSystems == nil {
		d.ledger.fileSystems = map[string]FileSystem{}
	}
	d.ledger.fileSystems[string(d.devices[device].name)] = FileSystem{string(body.data), int64(cacheBytes), steered != 0}
}
