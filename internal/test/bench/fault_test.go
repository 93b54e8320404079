package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// faultRig is a daemon with a directory and a disk, and calls that each reach it.
type faultRig struct {
	b      *testing.B
	client *admin.Client
	calls  map[string]func() error
}

func newFaultRig(b *testing.B, policy string) *faultRig {
	source, name := filepath.Split(testenv.RandomFile(b, size.MiB, 1))
	point := testenv.MountPoint(b)
	daemon := testenv.Serve(b, "--cache", "16MiB", "--policy", policy, "--mount", point, "dir="+source+",nokernelcache", "disk="+testenv.SparseFile(b, size.MiB))
	path, buffer := filepath.Join(point, "dir", name), make([]byte, 4096)
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { file.Close() })
	disk, err := devices.Open(daemon.URI("disk"), devices.Options{})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { disk.Close() })
	return &faultRig{b, admin.NewClient(listen.Address(daemon.Admin), nil), map[string]func() error{
		"read":     func() error { _, err := file.ReadAt(buffer, 0); return err },
		"write":    func() error { _, err := file.WriteAt(buffer, 4096); return err },
		"nbd-read": func() error { _, err := disk.ReadAt(buffer, 0); return err },
		"open": func() error {
			fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
			if err != nil {
				return err
			}
			return unix.Close(fd)
		},
	}}
}

// timeUnder returns a call's median seconds under a fault, which may be empty.
func (r *faultRig) timeUnder(device string, fault admin.Fault, call string, times int) float64 {
	if _, err := admin.SetFault.Call(r.b.Context(), r.client, admin.FaultRequest{Devices: []string{device}, Fault: fault}); err != nil {
		r.b.Fatal(err)
	}
	took := make([]float64, times)
	for i := range took {
		began := time.Now()
		if err := r.calls[call](); err != nil {
			r.b.Fatal(err)
		}
		took[i] = time.Since(began).Seconds()
	}
	return median(took)
}

// BenchmarkFaultDelay reports the time that a delay adds to a client's call, over
// the time that was asked for.
func BenchmarkFaultDelay(b *testing.B) {
	rig := newFaultRig(b, "none")
	for _, delay := range []time.Duration{time.Millisecond, 10 * time.Millisecond, 100 * time.Millisecond} {
		b.Run(delay.String(), func(b *testing.B) {
			b.ReportMetric(0, "ns/op")
			for _, c := range [][3]string{{"dir", "write", "write"}, {"dir", "open", "open"}, {"disk", "read", "nbd-read"}} {
				device, op, call := c[0], c[1], c[2]
				bare := rig.timeUnder(device, admin.Fault{}, call, 200)
				slowed := rig.timeUnder(device, admin.Fault{DelaySeconds: delay.Seconds(), Only: []string{op}}, call, int(300*time.Millisecond/delay))
				b.ReportMetric((slowed-bare)/delay.Seconds(), call+"-x-asked")
			}
		})
	}
}

// BenchmarkFaultIdle reports what a fault adds to the mount's calls that it does not
// apply to. Its glob has to be tried on each of them. The placebo is no fault
// against no fault, and shows the noise.
func BenchmarkFaultIdle(b *testing.B) {
	const rounds, calls = 60, 150
	rig := newFaultRig(b, "auto")
	idle := admin.Fault{DelaySeconds: 1, Only: []string{"all"}, Paths: []string{"pg_wal/*"}}
	for _, call := range []string{"read", "write", "open"} {
		b.Run(call, func(b *testing.B) {
			b.ReportMetric(0, "ns/op")
			for name, fault := range map[string]admin.Fault{"idle": idle, "placebo": {}} {
				var ratios []float64
				for range rounds {
					// In this order, a steady drift cancels out.
					took := func(f admin.Fault) float64 { return rig.timeUnder("dir", f, call, calls) }
					first, with, again, last := took(admin.Fault{}), took(fault), took(fault), took(admin.Fault{})
					ratios = append(ratios, (with+again)/(first+last))
				}
				b.ReportMetric(100*(median(ratios)-1), fmt.Sprint(name, "-%cost"))
			}
		})
	}
}
