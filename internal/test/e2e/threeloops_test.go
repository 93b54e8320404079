package e2e

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestThreeRealDevices(t *testing.T) {
	const deviceBytes, block = 16 * size.MiB, 64 * size.KiB
	names := []string{"ssd", "hdd", "nas"}
	var loops, sources []string
	delays := []time.Duration{0, 8 * time.Millisecond, 2 * time.Millisecond}
	for i, delay := range delays {
		loops = append(loops, testenv.SlowLoop(t, testenv.RandomFile(t, deviceBytes, byte(i)), delay))
		sources = append(sources, names[i]+"="+loops[i])
	}

	for _, policy := range [][]string{nil, {"--policy", "lazy-clock", "--window", "100"}} {
		t.Run(fmt.Sprint("the slowest grows the largest", policy), func(t *testing.T) {
			daemon := testenv.Serve(t, append(append([]string{"--cache", "24MiB"}, policy...), sources...)...)
			var exports []devices.Device
			for _, name := range names {
				exports = append(exports, openExport(t, daemon, name))
			}
			random, buffer := rand.New(rand.NewPCG(1, 2)), make([]byte, block)
			daemon.Await("hdd to be the largest by a clear margin", func() bool {
				for range 200 {
					if _, err := exports[random.IntN(3)].ReadAt(buffer, random.Int64N(deviceBytes/block)*block); err != nil {
						t.Fatal(err)
					}
				}
				d := daemon.Status().Devices
				return d[1].ResidentBytes > max(d[0].ResidentBytes, d[2].ResidentBytes)+2*size.MiB &&
					d[1].TargetBytes > max(d[0].TargetBytes, d[2].TargetBytes)+2*size.MiB
			})
			for _, d := range daemon.Status().Devices {
				if d.LatencySource != "ebpf" || d.Hits == 0 || d.OriginReadBytes < d.Misses*4096 || d.MeanLatencyUS <= 0 {
					t.Errorf("%+v", d)
				}
			}
		})
	}

	t.Run("the probe agrees with fio", func(t *testing.T) {
		for i := 1; i < len(loops); i++ {
			daemon := testenv.Serve(t, "--cache", "24MiB", sources[i])
			fio := testenv.Fio(t, "--filename="+loops[i], "--readonly", "--direct=1", "--rw=randread", "--bs=64k", "--number_ios=100").Read
			status, err := admin.NewClient(listen.Address(daemon.Admin), nil).Status(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			// The daemon's mean favours the latest reads, so fio's own mean is no bound on it.
			probe, least, most := status.Devices[0].ProbeLatencyUS, float64(delays[i].Microseconds()), fio.Latency.MaxNS/1000
			if probe <= least || probe > most {
				t.Errorf("%s: the probe has %.0f µs, and must lie between the disk's %.0f µs and fio's slowest read, %.0f µs", names[i], probe, least, most)
			}
			daemon.Kill()
		}
	})
}
