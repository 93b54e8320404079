// Package model says how long a storage device takes to serve a request. It
// reads no clock and sleeps for nothing, so the simulator and the live device
// wrappers share it.
package model

import (
	"math/rand/v2"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

// Model describes a kind of device. It is immutable; a [Timer] holds the state
// of one device of that kind.
type Model struct {
	Name string
	// Channels is how many requests the device serves at once. The rest queue.
	Channels int

	// A flat device takes latency for the first baseBytes of a request.
	latency   time.Duration
	baseBytes int64
	// bandwidth is in bytes a second for one channel; 0 is unlimited.
	bandwidth float64

	disk          *disk
	reads, writes *distribution
}

// Fixed returns a device whose every request takes latency.
func Fixed(latency time.Duration, channels int) Model {
	return Model{Name: latency.String(), Channels: channels, latency: latency}
}

func flat(name string, latency time.Duration, channels int, bandwidth float64) Model {
	return Model{Name: name, Channels: channels, latency: latency, baseBytes: 4 * size.KiB, bandwidth: bandwidth}
}

// SSD takes 80 µs for a 4 KiB request, 16 at a time.
func SSD() Model { return flat("ssd", 80*time.Microsecond, 16, 200*size.MiB) }

// HDD takes 8 ms for a 4 KiB request, one at a time.
func HDD() Model { return flat("hdd", 8*time.Millisecond, 1, 150*size.MiB) }

// NAS takes 1.5 ms for a 4 KiB request, four at a time.
func NAS() Model { return flat("nas", 1500*time.Microsecond, 4, 100*size.MiB) }

// Expected returns the mean service time of a random read of length bytes.
func (m Model) Expected(length int64) time.Duration {
	switch {
	case m.disk != nil:
		return m.disk.seek + m.disk.rotation + m.transfer(length)
	case m.reads != nil:
		return m.reads.mean + m.transfer(length-m.reads.requestBytes)
	}
	return m.latency + m.transfer(length-m.baseBytes)
}

func (m *Model) transfer(length int64) time.Duration {
	if length <= 0 || m.bandwidth == 0 {
		return 0
	}
	return time.Duration(float64(length) * float64(time.Second) / m.bandwidth)
}

// Timer draws the service times of one device. It is not safe for concurrent use.
type Timer struct {
	model Model
	rand  *rand.Rand
	arm   arm
}

// NewTimer returns a device of this kind. Equal seeds give equal times.
func (m Model) NewTimer(seed uint64) *Timer {
	return &Timer{model: m, rand: rand.New(rand.NewPCG(seed, 0x74696d6572))}
}

// Service returns how long the next request holds a channel, without queueing.
func (t *Timer) Service(offset, length int64, write bool) time.Duration {
	m := &t.model
	switch {
	case m.disk != nil:
		return m.disk.position(&t.arm, offset, length, t.rand) + m.transfer(length)
	case m.reads != nil:
		measured := m.reads
		if write {
			measured = m.writes
		}
		return measured.draw(t.rand) + m.transfer(length-measured.requestBytes)
	}
	return m.latency + m.transfer(length-m.baseBytes)
}
