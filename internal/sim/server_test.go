package sim

import (
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

func TestASimulatedFaultKeepsToItsScopeAndSchedule(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		fault   string
		arrival time.Duration
		offset  int64
		write   bool
		want    time.Duration
	}{
		{"0:delay=5ms,only=write", 0, 0, false, 1 * ms},
		{"0:delay=5ms,only=write", 0, 0, true, 6 * ms},
		{"0:slow=3x,range=1MiB-2MiB", 0, 0, false, 1 * ms},
		{"0:slow=3x,range=1MiB-2MiB", 0, 1 << 20, false, 3 * ms},
		{"0:delay=8ms,ramp=1s,from=1s", 1250 * ms, 0, false, 3 * ms},
		{"0:stall,flap=10ms/100ms,from=5ms", 107 * ms, 0, false, 9 * ms},
		{"0:stall,flap=10ms/100ms,from=5ms", 115 * ms, 0, false, 1 * ms},
		{"0:stall,flap=10ms/100ms,until=4ms", 0, 0, false, 5 * ms},
		{"0:stall,share=0%,until=1s", 0, 0, false, 1 * ms},
	} {
		fault, err := ParseFault(c.fault)
		if err != nil {
			t.Fatal(err)
		}
		server := NewServer(model.Fixed(ms, 1), 1)
		server.Inject(fault)
		if done, _ := server.Serve(c.arrival, c.offset, 4096, c.write); done-c.arrival != c.want {
			t.Errorf("%+v took %v", c, done-c.arrival)
		}
	}
}
