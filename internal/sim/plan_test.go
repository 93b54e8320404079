package sim

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/trace"
)

func TestWorkingSetIsExact(t *testing.T) {
	var set workingSet
	want, r := map[uint64]bool{}, rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		// Keys may run past the largest and go on from 0.
		first, count := r.Uint64N(1_000_000)-1000, 1+r.Int64N(200)
		set.add(first, count)
		for i := range uint64(count) {
			want[first+i] = true
		}
	}
	if got, exact := set.count(); got != int64(len(want)) || !exact {
		t.Errorf("counted %d pages (exact: %v), want %d", got, exact, len(want))
	}
}

func TestWorkingSetEstimatesInBoundedMemory(t *testing.T) {
	const groups = 2_000_000
	var set workingSet
	for i := range uint64(groups * 3 / 2) {
		set.add(i%groups*640, 3)
	}
	got, exact := set.count()
	near(t, "pages", float64(got), 3*groups, 0.01)
	if exact || len(set.slots) > maxWorkingSetSlots {
		t.Errorf("exact is %v with %d slots", exact, len(set.slots))
	}
}

func piped(t *testing.T, content string) *Input {
	t.Helper()
	in, err := OpenInput(InputOptions{Traces: []string{"-"}, Options: trace.Options{Stdin: strings.NewReader(content)}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(in.Close)
	return in
}

const threeDisks = `time_ms,device,op,offset,size,latency_us,file,client
0,disk10,read,0,8192,5,a,x
1,disk2,write,4096,4096,6,b,y
2,disk1,read,0,4096,7,a,x
3,disk10,read,4096,4096,8,a,z
`

func TestAPipeCanBeReplayed(t *testing.T) {
	replay := func(in *Input, again bool) (all []trace.Request, err error) {
		err = in.Replay(again, func(source trace.Source) error {
			return eachBatch(t.Context(), source, func(batch []trace.Request) error {
				all = append(all, batch...)
				return nil
			})
		})
		return all, err
	}
	in := piped(t, threeDisks)
	first, _ := replay(in, true)
	for range 2 {
		if again, err := replay(in, false); err != nil || len(first) != 4 || !slices.Equal(first, again) {
			t.Errorf("read %+v and then %+v: %v", first, again, err)
		}
	}
	in = piped(t, threeDisks)
	_, _ = replay(in, false)
	if _, err := replay(in, false); err == nil {
		t.Error("a pipe that was not kept was read twice")
	}
}

func TestDevicesFollowNaturalOrder(t *testing.T) {
	slow := []Fault{{Device: 2, Rule: model.Rule{Fault: model.Fault{Slow: 5}}}}
	for _, c := range []struct {
		list    string
		faults  []Fault
		waits   []time.Duration // in ms, of disk1, disk2 and disk10
		warning string
	}{
		{"1ms", nil, []time.Duration{1, 1, 1}, ""},
		{"1ms", slow, []time.Duration{1, 1, 5}, ""},
		{"1ms,2ms,3ms", nil, []time.Duration{1, 2, 3}, ""},
		{"1ms,2ms", nil, []time.Duration{1, 2, 1}, "was repeated"},
		{"1ms,2ms,3ms,4ms", nil, []time.Duration{1, 2, 3}, "first 3 of the 4"},
	} {
		models, _ := model.ParseList(c.list)
		plan := Plan{Config: Config{Faults: c.faults}, Policies: []string{"lru"}, Sizes: []CacheSize{{Bytes: 8 * page}}, Models: models}
		o, err := Simulate(t.Context(), plan, piped(t, threeDisks))
		if err != nil {
			t.Fatal(err)
		}
		for i, d := range o.Results[0].Devices {
			if d.Name != []string{"disk1", "disk2", "disk10"}[i] || d.WaitSeconds != (c.waits[i]*time.Millisecond).Seconds() {
				t.Errorf("%s: device %d is %+v", c.list, i, d)
			}
		}
		if got := strings.Join(o.Trace.Warnings, ""); !strings.Contains(got, c.warning) || c.warning == "" && got != "" {
			t.Errorf("%s: warned %q", c.list, got)
		}
	}
}

func TestAShareOfTheWorkingSetIsThatManyBytes(t *testing.T) {
	simulate := func(s CacheSize) Outcome {
		plan := Plan{Policies: []string{"lru"}, Sizes: []CacheSize{s}, Models: []model.Model{model.HDD()}, Curves: true}
		o, err := Simulate(t.Context(), plan, piped(t, threeDisks))
		if err != nil {
			t.Fatal(err)
		}
		return o
	}
	o := simulate(CacheSize{Fraction: 0.5})
	if !reflect.DeepEqual(o, simulate(CacheSize{Bytes: 2 * page})) {
		t.Error("half of four pages differs from two pages")
	}
	if s := o.Trace; s.Writes != 1 || s.WorkingSetPages != 4 || s.ColdMissRatio != 0.8 || o.Results[0].HotMisses != 1 {
		t.Errorf("got %+v", o)
	}
	if whole := o.Curves[len(o.Curves)-1]; whole.CacheBytes != 4*page || whole.HotMisses != 0 {
		t.Errorf("the curve ends at %+v", whole)
	}
}
