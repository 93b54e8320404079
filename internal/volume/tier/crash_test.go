package tier

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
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

// The crashDevices, by index.
const promisedDisk, unprovenDisk, imageDisk, directoryFile = 0, 1, 2, 3

// crashDevices returns disks whose versions never show a write through Ballast, as if
// every power cut lost the new times, and a file.
func crashDevices(t *testing.T, file *crashFile) []*crashDevice {
	image := filepath.Join(t.TempDir(), "image")
	must(t, os.WriteFile(image, nil, 0o600))
	touches := 0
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
		attach: file.attach, changed: file.replace, write: file.write,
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
			file := new(crashFile)
			random, devices := rand.New(rand.NewPCG(seed, 0)), crashDevices(t, file)
			config := Config{Size: 10 * size.MiB} // smaller than the devices, so blocks are evicted and moved
			r := newRig(t, config)
			var last ending
			var revived, damaged uint64
			for run := range 2*len(endings) + 1 {
				disks := make([]*testDisk, len(devices))
				for i, d := range devices {
					disks[i] = d.attach(r, d.source)
				}
				if run > 0 { // before other reads can evict the block
					r.awaitState(StateOK)
					t.Log("after", endings[(run-1)%len(endings)].name)
					disks[last.device].check(last.off, page)
				}
				for _, d := range disks {
					if d.checkAll(); run > 0 {
						revived += d.Status().ReadBytes
					}
				}
				useAtRandom(t, random, devices, disks)
				next := endings[run%len(endings)]
				last = ending{r, random, file, devices[next.device], disks[next.device], next.device, 0}
				last.off = random.IntN(len(last.disk.source.data)/minBlockSize) * minBlockSize
				next.run(last)
				damaged += r.Status().DamagedBlocks
				r = crash(t, random, config, r, devices, file)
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
		case choice == 7:
			d.Checkpoint()
		default:
			d.check(off, length)
		}
	}
}

// ending is the last moments of a run, in which one block of one device is written.
type ending struct {
	*rig
	random      *rand.Rand
	file        *crashFile
	kind        *crashDevice
	disk        *testDisk
	device, off int
}

// endings are the ways in which a power cut could leave the tier and a source apart.
var endings = []struct {
	name   string
	device int
	run    func(ending)
}{
	{"a slow revocation on a promised disk", promisedDisk, ending.slowIndex},
	{"a slow revocation on an unproven disk", unprovenDisk, ending.slowIndex},
	{"a slow revocation on an image", imageDisk, ending.slowIndex},
	{"a slow revocation on a file", directoryFile, ending.slowIndex},
	{"a promised disk that was read back", promisedDisk, ending.readBack},
	{"an unproven disk that was read back", unprovenDisk, ending.readBack},
	{"an image that was read back", imageDisk, ending.readBack},
	{"a file that was read back", directoryFile, ending.readBack},
	{"a write to an image with a failing index", imageDisk, ending.failingIndex},
	{"a write to a file with a failing index", directoryFile, ending.failingIndex},
	{"a write by another path", directoryFile, func(e ending) {
		e.settle()
		must(e.t, e.file.writeBy(secondPath, e.disk, e.newBytes(), int64(e.off)), e.disk.pages.Flush())
	}},
	{"a write after a chmod", directoryFile, func(e ending) {
		e.settle()
		e.file.touch(false)
		e.write()
		must(e.t, e.disk.pages.Flush())
	}},
	{"another program's write that was read back", directoryFile, func(e ending) {
		e.settle()
		e.file.touch(false)
		must(e.t, writeDisk(e.disk, e.newBytes(), int64(e.off)))
		e.file.open(e.disk)
		e.store()
	}},
}

func (e ending) newBytes() []byte {
	return append([]byte{1}, testenv.RandomBytes(page, byte(e.random.Uint32()))...)
}

func (e ending) write() { must(e.t, e.kind.write(e.disk, e.newBytes(), int64(e.off))) }

func (e ending) store() {
	_, end := e.disk.Warm()
	e.disk.AwaitWriter()
	e.disk.partition.Drop()
	e.disk.check(e.off, minBlockSize)
	end()
	e.awaitSaved()
}

// settle leaves the block durable in the tier and on the source. No later sync of
// the directory ends in time.
func (e ending) settle() {
	must(e.t, e.disk.pages.Flush())
	e.disk.Checkpoint()
	e.store()
	e.disk.Checkpoint()
	e.awaitSaved()
	e.file.slowSync.Store(true)
}

// In slowIndex the source keeps the new bytes, and the index is slow to forget the old.
func (e ending) slowIndex() { e.writeWith(func(bool) error { time.Sleep(5 * slowRead); return nil }) }

func (e ending) failingIndex() { e.writeWith(func(bool) error { return syscall.EIO }) }

func (e ending) writeWith(fault func(writes bool) error) {
	e.settle()
	e.index.setFault(fault)
	e.write()
	must(e.t, e.disk.pages.Flush())
}

// In readBack the tier stores the new bytes, and the source loses them.
func (e ending) readBack() {
	e.file.slowSync.Store(true)
	e.write()
	e.store()
}

// crash cuts the power, does harm while it is off, and starts the next run.
func crash(t *testing.T, random *rand.Rand, config Config, r *rig, devices []*crashDevice, file *crashFile) *rig {
	r.index.turnOff()
	r.data.turnOff()
	for _, d := range devices {
		d.source.turnOff()
	}
	r.stop()
	file.cutPower(random, devices[directoryFile].source)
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
