package devices

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// blank is a device with none of the optional methods, which takes no time.
type blank struct{}

func (blank) ReadAt(p []byte, _ int64) (int, error)  { return len(p), nil }
func (blank) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (blank) Size() int64                            { return 1 << 30 }
func (blank) Flush() error                           { return nil }
func (blank) Close() error                           { return nil }

func mustModel(tb testing.TB, spec string) *Model {
	tb.Helper()
	m, err := NewModel(spec, 1)
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func setFault(t *testing.T, in *Injector, fault Fault, duration time.Duration) {
	t.Helper()
	if err := in.Set(fault, 1, duration); err != nil {
		t.Fatal(err)
	}
}

// timeReads reads 4 KiB from each device, all at once.
func timeReads(t *testing.T, devices ...Device) time.Duration {
	start := time.Now()
	var readers sync.WaitGroup
	for _, device := range devices {
		readers.Go(func() {
			if _, err := device.ReadAt(make([]byte, 4096), 0); err != nil {
				t.Error(err)
			}
		})
	}
	readers.Wait()
	return time.Since(start)
}

func TestWrappersForwardEverything(t *testing.T) {
	var injector Injector
	wrap := func(d Device) storage { return injector.Wrap(mustModel(t, "ssd").Wrap(d)).(storage) }
	setFault(t, &injector, Fault{Slow: 1.5, Jitter: 100 * time.Microsecond}, 0)
	exercise(t, wrap(mustOpen(t, testenv.SparseFile(t, 100_001), Options{})), make([]byte, 100_001))

	sparse := wrap(mustOpen(t, testenv.SparseFile(t, 8192), Options{ReadOnly: true}))
	if _, hole, err := sparse.Extent(0, 8192); err != nil || !hole || !sparse.ReadOnly() {
		t.Errorf("a read-only hole shows as hole %v (%v), read-only %v", hole, err, sparse.ReadOnly())
	}
	plain := wrap(blank{})
	if length, hole, err := plain.Extent(0, 99); length != 99 || hole || err != nil || plain.ReadOnly() {
		t.Errorf("a device without a map has an extent of %d, hole %v (%v)", length, hole, err)
	}
	if err := plain.Zero(0, 1, true); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("Zero returned %v for a device that cannot", err)
	}
}

func TestDevicesOfOneModelShareItsQueue(t *testing.T) {
	m := mustModel(t, "5ms:1")
	if took := timeReads(t, m.Wrap(blank{}), m.Wrap(blank{}), m.Wrap(blank{})); took < 15*time.Millisecond {
		t.Errorf("three reads took %v", took)
	}
}

func TestFaultsDelayRequests(t *testing.T) {
	for _, fault := range []Fault{{Delay: 20 * time.Millisecond}, {Slow: 10}, {Bandwidth: 2 * 4096 * 50}} {
		var injector Injector
		setFault(t, &injector, fault, 0)
		// The inner injector stands for a real device's own time.
		var inner Injector
		setFault(t, &inner, Fault{Delay: 2 * time.Millisecond}, 0)
		if took := timeReads(t, injector.Wrap(inner.Wrap(blank{})), injector.Wrap(blank{})); took < 20*time.Millisecond {
			t.Errorf("under %v two reads took %v", fault, took)
		}
	}
}

func TestInjectedErrorsAreSeededAndTouchNoData(t *testing.T) {
	run := func(seed uint64) []byte {
		path := testenv.SparseFile(t, 64)
		var injector Injector
		device := injector.Wrap(mustOpen(t, path, Options{}))
		if err := injector.Set(Fault{Errors: 0.5}, seed, 0); err != nil {
			t.Fatal(err)
		}
		written := make([]byte, 64)
		for i := range written {
			if _, err := device.WriteAt([]byte{1}, int64(i)); err == nil {
				written[i] = 1
			} else if !errors.Is(err, syscall.EIO) {
				t.Fatal(err)
			}
		}
		if !bytes.Equal(testenv.ReadFile(t, path), written) {
			t.Error("the file does not hold exactly the writes that succeeded")
		}
		return written
	}
	if first := run(1); !slices.Equal(first, run(1)) || slices.Equal(first, run(2)) {
		t.Error("the failures do not follow from the seed")
	}
}

func TestWhatEndsAHeldRequest(t *testing.T) {
	for name, test := range map[string]struct {
		fault Fault
		end   func(*Injector, Device)
		want  error
	}{
		"clear":         {Fault{Stall: true}, func(in *Injector, _ Device) { in.Clear() }, nil},
		"close":         {Fault{Stall: true}, func(_ *Injector, d Device) { d.Close() }, os.ErrClosed},
		"another fault": {Fault{Stall: true}, func(in *Injector, _ Device) { setFault(t, in, Fault{Errors: 1}, 0) }, syscall.EIO},
		"expiry":        {Fault{Stall: true}, func(in *Injector, _ Device) { setFault(t, in, Fault{Stall: true}, time.Millisecond) }, nil},
		"clear a delay": {Fault{Delay: time.Minute}, func(in *Injector, _ Device) { in.Clear() }, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var injector Injector
				device := injector.Wrap(blank{})
				setFault(t, &injector, test.fault, 0)
				result := make(chan error, 1)
				go func() { result <- device.Flush() }()
				if synctest.Wait(); len(result) > 0 {
					t.Fatalf("the request was not held: %v", <-result)
				}
				test.end(&injector, device)
				if err := <-result; !errors.Is(err, test.want) {
					t.Errorf("the request returned %v, want %v", err, test.want)
				}
			})
		})
	}
}

func TestAnOldFaultsExpiryLeavesANewOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var injector Injector
		setFault(t, &injector, Fault{Slow: 2}, time.Millisecond)
		setFault(t, &injector, Fault{Slow: 3}, 0)
		time.Sleep(10 * time.Millisecond)
		if injector.Set(Fault{Errors: 2}, 1, 0) == nil || injector.Set(Fault{Slow: 2}, 1, -time.Second) == nil {
			t.Error("a bad fault was accepted")
		}
		if fault, until, ok := injector.Active(); !ok || fault.Slow != 3 || !until.IsZero() {
			t.Errorf("the fault is %v until %v (%v)", fault, until, ok)
		}
	})
}

func TestNoFaultAllocatesNothing(t *testing.T) {
	device, p := new(Injector).Wrap(blank{}), make([]byte, 1)
	if allocations := testing.AllocsPerRun(100, func() { _, _ = device.ReadAt(p, 0) }); allocations != 0 {
		t.Errorf("a read allocates %v times", allocations)
	}
}

// BenchmarkModel shows how closely a model keeps its time.
func BenchmarkModel(b *testing.B) {
	for _, spec := range []string{"80us", "1500us", "8ms"} {
		b.Run(spec, func(b *testing.B) {
			device, p := mustModel(b, spec).Wrap(blank{}), make([]byte, 4096)
			for b.Loop() {
				if _, err := device.ReadAt(p, 0); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
