package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The tier is too small for the data, so this compares admission and eviction too.
func TestSimPredictsWhatTheTierSupplies(t *testing.T) {
	const diskBytes, requests, length = 32 * size.MiB, 3000, 16 * size.KiB
	flags := []string{"--cache", "1MiB", "--tier-size", "16MiB"}
	d := testenv.Serve(t, append(flags, "--latency", "self", "--tier", t.TempDir(), "data="+testenv.SparseFile(t, diskBytes)+",model=40ms:64,noreadahead")...)
	random := rand.New(rand.NewPCG(1, 2))
	offsets, trace := make(chan int64, requests), "offset,size\n"
	for range requests {
		off := int64(math.Pow(random.Float64(), 3)*diskBytes) / length * length
		offsets <- off
		trace += fmt.Sprintf("%d,%d\n", off, length)
	}
	close(offsets)
	const clients = 16
	errs := make(chan error)
	for range clients {
		client := dialNBD(t, d.URI("data"))
		go func() {
			var err error
			for off := range offsets {
				if err == nil {
					err = client.Read(inAMinute(), make([]byte, length), off)
				}
			}
			errs <- err
		}()
	}
	for range clients {
		mustSucceed(t, <-errs)
	}
	path := t.TempDir() + "/trace.csv"
	mustSucceed(t, os.WriteFile(path, []byte(trace), 0o600))
	args := append([]string{"sim", path, "--units", "bytes", "--policy", "auto", "--devices", "40ms:64", "--clients", fmt.Sprint(clients)}, flags...)
	var outcome sim.Outcome
	mustSucceed(t, json.Unmarshal([]byte(testenv.Run(t, testenv.Ballast(t), append(args, "--json")...)), &outcome))
	live, simulated := fullStatus(t, d, "data"), outcome.Results[0]
	t.Logf("the tier supplied %d bytes, and sim says %d; the source was read %d times, and sim says %d", live.TierReadBytes, simulated.TierReadBytes, live.OriginReads, simulated.Devices[0].Reads)
	if ratio := float64(live.TierReadBytes) / float64(simulated.TierReadBytes); ratio < 0.75 || ratio > 1.25 {
		t.Errorf("the tier supplied %.2f of what sim says", ratio)
	}
	if table := testenv.Run(t, testenv.Ballast(t), args...); !strings.Contains(table, "from tier") {
		t.Errorf("sim printed:\n%s", table)
	}
	for words, flags := range map[string][]string{"a tier cannot be": {"--tier-size", "200"}, "give --tier-size": {"--tier-device", "nas"}} {
		wantRefusal(t, 2, words, append([]string{"sim", "gen:zipf"}, flags...)...)
	}
}
