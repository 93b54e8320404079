package e2e

import (
	"encoding/hex"
	"fmt"
	"io"
	"math"
	"reflect"
	"testing"

	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/scenario"
	"github.com/ballastcache/ballast/internal/trace"
)

func wantEqual[T any](t *testing.T, got T, err error, want T) {
	t.Helper()
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v (%v)\nwant %+v", got, err, want)
	}
}

// Users keep these files, so each must mean what it meant to the release that wrote it.
func TestTheFirstReleasesFilesStillOpen(t *testing.T) {
	dir := testenv.Fixture(t, "v1")

	t.Run("trace", func(t *testing.T) {
		reader, err := trace.Open([]string{dir + "/daemon.trace"}, trace.Options{})
		if err != nil {
			t.Fatal(err)
		}
		defer reader.Close()
		var got []trace.Request
		for batch := make([]trace.Request, 8); err == nil; {
			var n int
			n, err = reader.Read(batch)
			got = append(got, batch[:n]...)
		}
		wantEqual(t, err, nil, io.EOF)
		wantEqual(t, got, nil, []trace.Request{
			{Length: 4096},
			{Time: 342704, Length: 4096},
			{Time: 1194541, Offset: 8192, Length: 512, Write: true},
			{Time: 9410215, Offset: size.MiB, Length: 65536, Device: 1},
		})
		wantEqual(t, reader.Info(), nil, trace.Info{
			Format: "ballast", Devices: []string{"ssd", "hdd"}, Clients: 1, Layer: trace.LayerDaemon,
			Origins: map[string]trace.OriginReads{
				"ssd": {Count: 1, Bytes: 4096, Waited: 184807, Cost: 184807},
				"hdd": {Count: 1, Bytes: 65536, Waited: 8545959, Cost: 8545959},
			},
		})
	})

	t.Run("profile", func(t *testing.T) {
		got, err := model.LoadProfile(dir + "/profile.json")
		buckets := func(rows ...[3]float64) (list []model.Bucket) {
			for _, row := range rows {
				list = append(list, model.Bucket{LowUS: row[0], HighUS: row[1], Count: uint64(row[2])})
			}
			return list
		}
		wantEqual(t, got, err, model.Profile{
			Version: 1, Device: "loop0", Channels: 1,
			Reads: model.Histogram{MeanUS: 21.111, RequestBytes: 4096, Buckets: buckets([][3]float64{
				{7.168, 7.68, 1}, {8.192, 9.216, 1}, {10.24, 11.264, 2}, {11.264, 12.288, 1}, {16.384, 18.432, 3},
				{18.432, 20.48, 3}, {20.48, 22.528, 1}, {22.528, 24.576, 4}, {24.576, 26.624, 2}, {73.728, 81.92, 1},
			}...)},
			Writes: model.Histogram{MeanUS: 158.78, RequestBytes: 4096, Buckets: buckets([][3]float64{
				{53.248, 57.344, 2}, {57.344, 61.44, 1}, {61.44, 65.536, 2}, {65.536, 73.728, 3}, {73.728, 81.92, 7},
				{81.92, 90.112, 1}, {90.112, 98.304, 2}, {147.456, 163.84, 1}, {262.144, 294.912, 1}, {1441.792, 1572.864, 1},
			}...)},
		})
	})

	t.Run("key", func(t *testing.T) {
		keys, err := member.ReadKeys(dir + "/cluster.key")
		mustSucceed(t, err)
		wantEqual(t, hex.EncodeToString(keys[0][:]), err, "d21553a54beb4f652ed51d443d1f73bca0a5cfb860fdcd9bcecd7bd3bdadf3ae")
	})

	t.Run("config", func(t *testing.T) {
		want := config.Default()
		want.Version, want.Cache, want.Policy, want.NBD = 1, 4*size.MiB, "auto", listen.Unix(dir+"/ballast.sock")
		want.Devices = []config.Device{{Name: "0", Source: "/path/to/0"}, {Name: "1", Source: "/path/to/1"}}
		got, err := config.Load(dir + "/advised.toml")
		wantEqual(t, got, err, want)
	})

	t.Run("scenario", func(t *testing.T) {
		s, err := scenario.Read(dir + "/scenario.toml")
		if err != nil {
			t.Fatal(err)
		}
		c := s.Cache
		wantEqual(t, fmt.Sprintln(s.Title, s.Duration, s.Sample, s.Clients, s.Seed, c.Cache, c.Page, c.Policy, c.Window, c.Threshold, c.Increment), nil,
			"Every key 10s 500ms 3 7 1MiB 8KiB lazy-clock 50 1.5 4\n")
		var lines []string
		for _, d := range c.Devices {
			lines = append(lines, fmt.Sprintf("%s %s %d %d %g", d.Name, d.Model, d.Min, d.Max, d.Weight))
		}
		for _, l := range s.Loads {
			lines = append(lines, fmt.Sprintf("%v", l))
		}
		for _, f := range s.Faults {
			lines = append(lines, fmt.Sprint(f.Span, f.Device, " ", f.String()))
		}
		const zipf = "3 true 5242880 16384 zipf,s=0.900000,size=4194304,start=1048576,request=16384,writes=0.100000,requests=1e12}"
		wantEqual(t, lines, nil, []string{
			"disk0 2ms:2 65536 786432 2",
			"disk1 2ms:2 65536 786432 2",
			"measured " + dir + "/profile.json 0 0 0",
			"{{0s 10s} 0 " + zipf,
			"{{0s 10s} 2 " + zipf,
			"{{1s 9s} 1 1 false 2097152 8192 hotcold,hot=0.100000,heat=0.900000,size=2097152,start=0,request=8192,writes=0.000000,requests=1e12}",
			"{2s 4s} 0 slow 3x, delay 1ms, jitter 2ms, bandwidth 1MiB/s, errors 5%",
			"{6s 7s} 1 stall",
		})
	})
}

func TestSimUsesRecordedCostsUnlessGivenOthers(t *testing.T) {
	path := testenv.Fixture(t, "v1/daemon.trace")
	recorded, same := simulateOne(t, path), simulateOne(t, path, "--devices", "8545us,184us")
	if math.Abs(recorded.MeanLatencyUS/same.MeanLatencyUS-1) > 0.01 || recorded.warnings != "" {
		t.Errorf("with no models: %+v; with the recorded times: %+v", recorded, same)
	}
	if given := simulateOne(t, path, "--devices", "100us"); given.MeanLatencyUS > 200 {
		t.Errorf("with fast devices: %+v", given)
	}
}
