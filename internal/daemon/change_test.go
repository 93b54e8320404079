package daemon

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const imageBytes = 2 * size.MiB

func image(t *testing.T, name string) config.Device {
	return config.Device{Name: name, Source: testenv.RandomFile(t, imageBytes, 1)}
}

func startWith(t *testing.T, devs ...config.Device) *Daemon {
	t.Helper()
	c := config.Default()
	c.Cache, c.Latency, c.Devices = 4*size.MiB, config.LatencySelf, devs
	c.NBD, c.Admin = listen.Unix(testenv.SocketPath(t)), listen.Unix(testenv.SocketPath(t))
	d, err := Start(c, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if d.running.Err() == nil {
			succeed(t, d.Stop())
		}
	})
	return d
}

func connect(t *testing.T, d *Daemon, name string) devices.Device {
	t.Helper()
	socket, _ := d.Config().NBD.Path()
	remote, err := devices.Open("nbd+unix:///"+name+"?socket="+socket, devices.Options{})
	succeed(t, err)
	t.Cleanup(func() { remote.Close() })
	return remote
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refuse(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
}

func TestAFailedChangeIsUndone(t *testing.T) {
	d := startWith(t, image(t, "a"), image(t, "b"))
	before, busy := d.Config(), image(t, "busy")
	holder, err := devices.Open(busy.Source, devices.Options{})
	succeed(t, err)
	defer holder.Close()

	refuse(t, d.Change(func(c *config.Config) error {
		c.Cache, c.Devices[1].Max = 8*size.MiB, size.MiB
		c.Devices = append(c.Devices[1:], image(t, "c"), busy)
		return nil
	}), "in use")
	if after := d.Config(); !reflect.DeepEqual(after, before) {
		t.Errorf("the config went from %+v to %+v", before, after)
	}
	if status := d.Status(); status.CacheBytes != 4*size.MiB || len(status.Devices) != 2 {
		t.Errorf("status is %+v", status)
	}
	connect(t, d, "a")
}

func TestMinsAndTheCacheMoveInOneChange(t *testing.T) {
	a, b := image(t, "a"), image(t, "b")
	a.Min = 4 * size.MiB
	d := startWith(t, b, a)
	for _, step := range [][3]size.Memory{{4, 4, 0}, {16, 8, 8}, {2, 1, 1}} {
		succeed(t, d.Change(func(c *config.Config) error {
			c.Cache, c.Devices[0].Min, c.Devices[1].Min = step[0]*size.MiB, step[1]*size.MiB, step[2]*size.MiB
			return nil
		}))
		if got := d.Status().Devices[0].TargetBytes; got != int64(step[1]*size.MiB) {
			t.Errorf("%v: the target is %d", step, got)
		}
	}
}

func TestDirtyPagesKeepTheirDevice(t *testing.T) {
	a := image(t, "a")
	a.WriteBack = true
	d := startWith(t, a)
	remote, dev, data := connect(t, d, "a"), d.deviceNamed("a"), testenv.RandomBytes(64*size.KiB, 2)
	succeed(t, dev.faults.Set(model.Rule{Fault: model.Fault{Errors: 1}}, 1, 0))
	_, err := remote.WriteAt(data, 0)
	succeed(t, err)

	refuse(t, d.flush(admin.Selection{}), "cannot flush a")
	refuse(t, d.removeDevices(admin.Removals{Devices: []string{"a"}}), "--force")
	succeed(t, d.drop(admin.Selection{}))
	if dirty := d.Status().Devices[0].DirtyBytes; dirty != int64(len(data)) {
		t.Fatalf("%d bytes are dirty", dirty)
	}
	succeed(t, d.removeDevices(admin.Removals{Devices: []string{"a"}, Force: true}))
	if !bytes.HasPrefix(testenv.ReadFile(t, a.Source), data) {
		t.Error("the removal lost a write")
	}
}

func TestAFlushErrorReachesTheWriterThoughTheAdminMetItFirst(t *testing.T) {
	d := startWith(t, image(t, "a"))
	remote, dev := connect(t, d, "a"), d.deviceNamed("a")
	_, err := remote.WriteAt([]byte("x"), 0)
	succeed(t, err)
	succeed(t, dev.faults.Set(model.Rule{Fault: model.Fault{Errors: 1}}, 1, 0))
	refuse(t, d.flush(admin.Selection{}), "cannot flush a")
	dev.faults.Clear()
	if remote.Flush() == nil {
		t.Error("the writer's flush succeeded")
	}
}

func TestAStalledDeviceHoldsUpNothingElse(t *testing.T) {
	d := startWith(t, image(t, "a"), image(t, "b"))
	stalled, healthy := connect(t, d, "a"), connect(t, d, "b")
	succeed(t, d.deviceNamed("a").faults.Set(model.Rule{Fault: model.Fault{Stall: true}}, 1, 0))
	arrived, done := make(chan struct{}), make(chan error, 1)
	d.cache.Trace(func(cache.Access) { close(arrived) })
	go func() {
		_, err := stalled.ReadAt(make([]byte, 4096), 0)
		done <- err
	}()
	<-arrived
	d.cache.Trace(nil)

	_, err := healthy.ReadAt(make([]byte, imageBytes), 0)
	succeed(t, err)
	succeed(t, d.set(admin.Settings{CacheBytes: new(int64(size.MiB))}))
	succeed(t, d.drop(admin.Selection{}))
	succeed(t, d.addDevices(admin.Additions{Devices: []config.Device{image(t, "c")}}))
	if len(done) > 0 {
		t.Fatal("the read did not stall")
	}
	succeed(t, d.Stop())
	succeed(t, <-done)
}

func TestChangesUnderLoadLoseNoByte(t *testing.T) {
	a, spare := image(t, "a"), image(t, "spare")
	d := startWith(t, a)
	remote, want := connect(t, d, "a"), testenv.RandomBytes(imageBytes, 1)
	stop := make(chan struct{})
	var writer sync.WaitGroup
	var writes atomic.Int64
	writer.Go(func() {
		random := rand.New(rand.NewPCG(1, 1))
		for seed := byte(0); ; seed++ {
			select {
			case <-stop:
				return
			default:
			}
			data := testenv.RandomBytes(1+random.IntN(40_000), seed)
			off, from := random.Int64N(int64(imageBytes-len(data))), random.Int64N(int64(imageBytes-len(data)))
			copy(want[off:], data)
			_, writeErr := remote.WriteAt(data, off)
			if _, err := remote.ReadAt(data, from); writeErr != nil || err != nil || !bytes.Equal(data, want[from:][:len(data)]) {
				t.Errorf("wrong bytes at %d (%v, %v)", from, writeErr, err)
				return
			}
			d.Status()
			writes.Add(1)
		}
	})
	random := rand.New(rand.NewPCG(2, 2))
	for range 40 {
		succeed(t, d.set(admin.Settings{
			CacheBytes: new(256*size.KiB + random.Int64N(4*size.MiB)), Devices: []string{"a"},
			MaxBytes: new(random.Int64N(4) * 256 * size.KiB), WriteBack: new(random.IntN(3) > 0),
		}))
		succeed(t, d.addDevices(admin.Additions{Devices: []config.Device{spare}}))
		before := writes.Load()
		testenv.Eventually(t, "writes under the new settings", func() bool { return writes.Load() > before+5 || t.Failed() })
		succeed(t, d.drop(admin.Selection{}))
		succeed(t, d.removeDevices(admin.Removals{Devices: []string{"spare"}}))
	}
	close(stop)
	writer.Wait()
	succeed(t, d.Stop())
	if !bytes.Equal(testenv.ReadFile(t, a.Source), want) {
		t.Error("the file differs from what was written")
	}
}
