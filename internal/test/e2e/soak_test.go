//go:build soak

package e2e

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

var soakFor = flag.Duration("soak", 10*time.Minute, "how long the soak lasts")

// soak is a daemon under verified load, which something upsets all the time.
type soak struct {
	*mounted
	config, metrics string
	sources         map[string]string
	upsets          map[string]int
	gauges          map[string][]float64
}

func TestSoak(t *testing.T) {
	const diskBytes = 24 * size.MiB
	s := &soak{
		config: filepath.Join(t.TempDir(), "ballast.toml"), metrics: testenv.FreeAddress(t),
		upsets: map[string]int{}, gauges: map[string][]float64{},
		sources: map[string]string{
			"a": testenv.RandomFile(t, diskBytes+123, 1), "b": testenv.RandomFile(t, diskBytes, 2), "fixed": testenv.RandomFile(t, diskBytes, 3),
			"dir": t.TempDir(), "spare": testenv.SparseFile(t, size.MiB),
		},
	}
	random := rand.New(rand.NewPCG(1, 1))
	s.writeConfig(t, random)
	point := testenv.MountPoint(t)
	s.mounted = &mounted{testenv.Serve(t, "--config", s.config, "--mount", point, "--metrics", s.metrics), t, point}

	ctx, stop := context.WithTimeout(t.Context(), *soakFor)
	load := &soakLoad{mounted: s.mounted, ctx: ctx}
	defer load.Wait()
	defer stop()
	expected := map[string][]byte{}
	for _, name := range []string{"a", "b", "fixed"} {
		expected[name] = testenv.ReadFile(t, s.sources[name])
	}
	load.rewrite("a", expected["a"])
	load.rewrite("b", expected["b"])
	load.readAndHangUp("fixed", expected["fixed"])
	load.churnFiles("dir")

	for ctx.Err() == nil && !t.Failed() {
		s.upset(random)
		time.Sleep(250 * time.Millisecond)
		s.measure()
	}
	stop()
	s.Run("fault", "--clear")
	load.Wait()
	if err := s.Stop(); err != nil {
		t.Errorf("the daemon stopped with %v", err)
	}
	for name, want := range expected {
		if !bytes.Equal(testenv.ReadFile(t, s.sources[name]), want) {
			t.Errorf("the source of %s is not what was written", name)
		}
	}
	t.Logf("verified %s; %d requests met an injected error; %d connections dropped; upsets: %v",
		size.Format(load.verified.Load()), load.failures.Load(), load.hangUps.Load(), s.upsets)
	if load.failures.Load() == 0 || load.hangUps.Load() == 0 || !strings.Contains(s.Output(), "reloaded the config") {
		t.Error("the upsets did not reach the daemon")
	}
	s.expectFlat("go_goroutines", 10)
	s.expectFlat("process_open_fds", 5)
	s.expectFlat("memory_beside_pages_mib", 8)
}

func (s *soak) writeConfig(t *testing.T, random *rand.Rand) {
	text := fmt.Sprintf("cache = '%dMiB'\n", 8+random.IntN(40))
	for _, name := range []string{"a", "b", "fixed", "dir", "spare"}[:4+random.IntN(2)] {
		text += fmt.Sprintf("[[device]]\nname = %q\nsource = %q\nmin = '%dKiB'\nwriteback = %t\n",
			name, s.sources[name], random.IntN(1024), name == "b" || name != "a" && random.IntN(2) == 0)
	}
	if err := os.WriteFile(s.config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func (s *soak) upset(random *rand.Rand) {
	device := []string{"a", "b", "fixed", "dir"}[random.IntN(4)]
	faults := [][]string{{"--slow", "4x"}, {"--delay", "2ms", "--jitter", "2ms"}, {"--bandwidth", "20MiB"}, {"--errors", "5%"}, {"--stall"}}
	kind := []string{"fault", "fault", "resize", "reload", "drop", "flush"}[random.IntN(6)]
	s.upsets[kind]++
	switch kind {
	case "fault":
		s.Run(append([]string{"fault", device, "--for", "400ms"}, faults[random.IntN(len(faults))]...)...)
	case "resize":
		s.Run("set", "--cache", fmt.Sprintf("%dMiB", 8+random.IntN(40)))
	case "reload":
		s.writeConfig(s.t, random)
		s.Signal(syscall.SIGHUP)
	default:
		// Either may meet an injected error, and say so.
		_ = exec.Command(testenv.Ballast(s.t), kind, device, "--admin", s.Admin).Run()
	}
}

func (s *soak) measure() {
	response, err := http.Get("http://" + s.metrics + "/metrics")
	s.must(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	s.must(err)
	now := map[string]float64{}
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) == 2 {
			name, _, _ := strings.Cut(fields[0], "{")
			value, _ := strconv.ParseFloat(fields[1], 64)
			now[name] += value
		}
	}
	now["memory_beside_pages_mib"] = (now["process_resident_memory_bytes"] - now["ballast_cache_size_bytes"]) / size.MiB
	for name, value := range now {
		s.gauges[name] = append(s.gauges[name], value)
	}
}

// expectFlat compares the medians of the run's second fifth and its last.
func (s *soak) expectFlat(gauge string, slack float64) {
	values := s.gauges[gauge]
	var medians [5]float64
	for i := range medians {
		fifth := slices.Sorted(slices.Values(values[len(values)*i/5 : len(values)*(i+1)/5]))
		medians[i] = fifth[len(fifth)/2]
	}
	s.t.Logf("%s, by fifths of the run: %.0f", gauge, medians)
	if medians[4] > medians[1]+slack {
		s.t.Errorf("%s grew by more than %v", gauge, slack)
	}
}
