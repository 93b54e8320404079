package devices

import (
	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/model"
)

// Model adds a modelled device's queueing and service times to real ones.
// All the devices that it wraps share one queue, like the files of one disk.
type Model struct{ queue *inject.Queue }

// NewModel returns the model that spec names: ssd, hdd, nas, ibm9lzx,
// ibm9lzx@AGE, a latency with optional channels such as 5ms or 200us:8, or the
// path of a measured profile. Equal seeds draw equal service times.
func NewModel(spec string, seed uint64) (*Model, error) {
	kind, err := model.Parse(spec)
	if err != nil {
		return nil, err
	}
	return &Model{inject.NewQueue(kind, seed)}, nil
}

// Wrap returns device behind the model's queue, with the optional methods that
// [Open] gives. Closing the result fails the requests still queued, and closes device.
func (m *Model) Wrap(device Device) Device { return m.queue.Wrap(device) }
