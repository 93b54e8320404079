package tier

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

var (
	crashSeed  = flag.Uint64("crash.seed", 1, "the first seed of TestNoCrashYieldsAWrongByte")
	crashSeeds = flag.Uint64("crash.seeds", 2, "how many seeds it tries")
)

// crashDevice is one kind of device, across the runs of a crash test.
type crashDevice struct {
	source *source
	// attach puts it in a new run's tier.
	attach func(*rig, *source) *testDisk
	// changed, if set, shows that the source was changed while the daemon was down.
	changed func()
	// write changes it through the cache.
	write func(d *testDisk, p []byte, off int64) error
}

func writeDisk(d *testDisk, p []byte, off int64) error {
	if p[0]%4 == 0 {
		return d.pages.Zero(off, int64(len(p)), false)
	}
	_, err := d.pages.WriteAt(p, off)
	return err
}

// crashDevices have versions that never show a write through Ballast, as if every
// power cut lost the new times. Only revocation keeps the old bytes away.
func crashDevices(t *testing.T) []*crashDevice {
	image := filepath.Join(t.TempDir(), "image")
	must(t, os.WriteFile(image, nil, 0o600))
	touches, version := 0, Name{High: 1}
	var revoke func()
	devices := []*crashDevice{{
		attach: func(r *rig, s *source) *testDisk { return r.addDisk(s, Disk{Source: "promised", Exclusive: true}) },
		write:  writeDisk,
	}, {
		attach:  func(r *rig, s *source) *testDisk { return r.addDisk(s, Disk{Source: "nbd://unproven"}) },
		changed: func() {},
		write:   writeDisk,
	}, {
		attach: func(r *rig, s *source) *testDisk { return r.addDisk(s, Disk{Source: image, Inode: inodeOf(t, image)}) },
		changed: func() {
			touches++
			must(t, os.Chtimes(image, time.Time{}, time.Unix(int64(touches), 0)))
		},
		write: writeDisk,
	}, {
		attach: func(r *rig, s *source) *testDisk {
			d := r.open(s, true)
			d.Device = r.AddDirectory("directory", "/directory")
			var outdated atomic.Bool
			d.AddFile(version, time.Unix(1e9, 1), d.pages, func() bool { return !outdated.Load() })
			revoke = sync.OnceFunc(func() {
				outdated.Store(true)
				d.RevokeFile(version, int64(len(s.data)))
			})
			return d
		},
		changed: func() { version.Low++ },
		write: func(d *testDisk, p []byte, off int64) error {
			if p[0]%32 != 1 { // most runs leave the file alone
				return nil
			}
			revoke()
			return writeDisk(d, p, off)
		},
	}}
	for i, d := range devices {
		d.source = newSource(3*size.MiB/2+i*1000, byte(i), slowRead)
	}
	return devices
}

func TestNoCrashYieldsAWrongByte(t *testing.T) {
	for seed := *crashSeed; seed < *crashSeed+*crashSeeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			random, devices := rand.New(rand.NewPCG(seed, 0)), crashDevices(t)
			config := Config{Size: 10 * size.MiB} // smaller than the devices, so blocks are evicted and moved
			r := newRig(t, config)
			var lastWrite int
			var revived, damaged uint64
			for run := range 16 {
				disks := make([]*testDisk, len(devices))
				for i, d := range devices {
					disks[i] = d.attach(r, d.source)
				}
				if run > 0 { // before other reads can evict the block
					r.awaitState(StateOK)
					disks[(run-1)%len(disks)].check(lastWrite, page)
				}
				for _, d := range disks {
					if d.checkAll(); run > 0 {
						revived += d.Status().ReadBytes
					}
				}
				useAtRandom(t, random, devices, disks)
				lastWrite = writeLast(r, random, devices, disks, run)
				damaged += r.Status().DamagedBlocks
				r = crash(t, random, config, r, devices)
			}
			if revived < size.MiB || damaged == 0 {
				t.Errorf("the test saw too little: %d bytes outlived a crash, and %d blocks were damaged", revived, damaged)
			}
		})
	}
}

func useAtRandom(t *testing.T, random *rand.Rand, devices []*crashDevice, disks []*testDisk) {
	for range random.IntN(120) {
		i := random.IntN(len(disks))
		d := disks[i]
		off := random.IntN(len(d.source.data))
		length := min(1+random.IntN(1<<random.IntN(18)), len(d.source.data)-off)
		switch choice := random.IntN(20); {
		case choice < 6:
			must(t, devices[i].write(d, testenv.RandomBytes(length, byte(random.Uint32())), int64(off)))
			d.partition.Drop()
			d.check(off, length)
		case choice == 6:
			must(t, d.pages.Flush())
		case choice == 7 && d.disk != nil:
			d.Checkpoint()
		default:
			d.check(off, length)
		}
	}
}

// writeLast ends a run in one of the two ways that could leave the tier and a
// source apart. The runs take turns among the devices.
func writeLast(r *rig, random *rand.Rand, devices []*crashDevice, disks []*testDisk, run int) (off int) {
	i := run % len(disks)
	d := disks[i]
	off = random.IntN(len(d.source.data)/minBlockSize) * minBlockSize
	store := func() {
		_, end := d.Warm()
		d.AwaitWriter()
		d.partition.Drop()
		d.check(off, minBlockSize)
		end()
		r.awaitSaved()
	}
	write := func() {
		must(r.t, devices[i].write(d, append([]byte{1}, testenv.RandomBytes(page, byte(random.Uint32()))...), int64(off)))
	}
	if run/len(disks)%2 == 1 {
		// The tier stores the new bytes, and the source loses them.
		write()
		store()
		return off
	}
	// The source keeps the new bytes, and the index is slow to forget the old.
	must(r.t, d.pages.Flush())
	d.Checkpoint()
	store()
	r.index.setFault(func(bool) error { time.Sleep(5 * slowRead); return nil })
	write()
	must(r.t, d.pages.Flush())
	return off
}

// crash cuts the power, does harm while it is off, and starts the next run.
func crash(t *testing.T, random *rand.Rand, config Config, r *rig, devices []*crashDevice) *rig {
	r.index.turnOff()
	r.data.turnOff()
	for _, d := range devices {
		d.source.turnOff()
	}
	r.stop()
	data, index := r.data.afterPowerCut(random), r.index.afterPowerCut(random)
	for range random.IntN(20) {
		data.data[random.IntN(len(data.data))] ^= 1 << random.IntN(8)
	}
	if random.IntN(2) == 0 { // a record, or else the seals and the wear
		index.data[headerSize+random.IntN(len(index.data)-headerSize)] ^= 1 << random.IntN(8)
	} else if random.IntN(2) == 0 {
		index.data[random.IntN(sealOffset+3*sealSize)] ^= 1 << random.IntN(8)
	}
	for _, d := range devices {
		if d.changed != nil && random.IntN(4) == 0 {
			d.changed()
			d.source = newSource(len(d.source.data), byte(random.Uint32()), slowRead)
		} else {
			d.source = &source{medium: d.source.afterPowerCut(random), delay: slowRead}
		}
	}
	return startRig(t, config, newMedium(data.data), newMedium(index.data))
}
