package testenv

import (
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"
)

// The binary lives in an unlinked file, so nothing is left behind however the
// tests end, and no package needs a TestMain.
var buildBallast = sync.OnceValues(func() (*os.File, error) {
	dir, err := os.MkdirTemp("", "ballast")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	build := exec.Command("go", "build", "-buildvcs=false", "-o", dir+"/ballast", "github.com/ballastcache/ballast/cmd/ballast")
	if output, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", build, err, output)
	}
	return os.Open(dir + "/ballast")
})

// Ballast returns a path that runs the ballast command, for this user. It is
// built once for each test process, unless BALLAST_BINARY names one.
func Ballast(tb testing.TB) string {
	tb.Helper()
	if path := os.Getenv("BALLAST_BINARY"); path != "" {
		return path
	}
	NeedTools(tb, "go")
	binary, err := buildBallast()
	if err != nil {
		tb.Fatal(err)
	}
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), binary.Fd())
}

// Daemon is a running `ballast serve` or `ballast steer`.
type Daemon struct {
	*Process
	// Admin is the value of --admin.
	Admin string
	// Socket is the path of the NBD socket, unless the test chose its own --nbd.
	Socket string

	args         []string
	host         *Host // nil means the test's own network namespace
	hasSuccessor bool
	group        *Cgroup // nil means the test's own cgroup
}

// Serve starts `ballast serve` with the given flags and devices, and returns
// once it answers. It adds --admin and, if that is not among them, --nbd.
func Serve(tb testing.TB, args ...string) *Daemon {
	tb.Helper()
	return serveOn(tb, nil, args)
}

func serveOn(tb testing.TB, host *Host, args []string) *Daemon {
	tb.Helper()
	return startServing(tb, &Daemon{host: host}, args)
}

func startServing(tb testing.TB, d *Daemon, args []string) *Daemon {
	tb.Helper()
	d.Admin = "unix:" + SocketPath(tb)
	d.args = []string{"serve", "--admin", d.Admin}
	if !slices.Contains(args, "--nbd") {
		d.Socket = SocketPath(tb)
		d.args = append(d.args, "--nbd", "unix:"+d.Socket)
	}
	d.args = append(d.args, args...)
	d.start(tb)
	return d
}

// ServeIn is [Serve] for a daemon that runs inside a cgroup.
func ServeIn(tb testing.TB, group *Cgroup, args ...string) *Daemon {
	tb.Helper()
	return startServing(tb, &Daemon{group: group}, args)
}

// Steer starts `ballast steer` with the given flags and file systems, inside the
// cgroup unless that is nil, and returns once it answers. It adds --admin. Outside
// a virtual machine, always name the test's own file systems.
func Steer(tb testing.TB, group *Cgroup, args ...string) *Daemon {
	tb.Helper()
	NeedRoot(tb)
	d := &Daemon{Admin: "unix:" + SocketPath(tb), group: group}
	d.args = append([]string{"steer", "--admin", d.Admin}, args...)
	d.start(tb)
	return d
}

// Restart starts a daemon that has ended again, with the same arguments.
func (d *Daemon) Restart() {
	d.tb.Helper()
	d.start(d.tb)
}

func (d *Daemon) start(tb testing.TB) {
	tb.Helper()
	words := d.host.command(Ballast(tb), d.args...)
	d.Process = StartCommand(tb, d.group.Command(words[0], words[1:]...))
	d.Await("the daemon to answer", func() bool {
		conn, err := net.Dial("unix", d.Admin[len("unix:"):])
		if err != nil {
			return false
		}
		conn.Close()
		return exec.Command(Ballast(tb), "status", "--json", "--admin", d.Admin).Run() == nil
	})
}

// URI names one of the daemon's NBD exports.
func (d *Daemon) URI(export string) string {
	return "nbd+unix:///" + url.PathEscape(export) + "?socket=" + d.Socket
}

// Run runs a ballast command against the daemon, and returns what it prints.
func (d *Daemon) Run(args ...string) string {
	d.tb.Helper()
	return Run(d.tb, Ballast(d.tb), append(slices.Clip(args), "--admin", d.Admin)...)
}

// Status holds the fields of `ballast status --json` that scripts rely on.
type Status struct {
	Mode       string         `json:"mode"`
	Policy     string         `json:"policy"`
	CacheBytes int64          `json:"cache_bytes"`
	Devices    []DeviceStatus `json:"devices"`
	Members    []Member       `json:"members"`
	Tier       struct {
		State         string `json:"state"`
		UsedBytes     int64  `json:"used_bytes"`
		WrittenBytes  int64  `json:"written_bytes"`
		DamagedBlocks int64  `json:"damaged_blocks"`
	} `json:"tier"`
}

// Member is one node in a [Status].
type Member struct {
	Address      string `json:"address"`
	Unresponsive bool   `json:"unresponsive"`
}

// DeviceStatus is one device of a [Status].
type DeviceStatus struct {
	Name              string  `json:"name"`
	Source            string  `json:"source"`
	State             string  `json:"state"`
	TargetBytes       int64   `json:"target_bytes"`
	ResidentBytes     int64   `json:"resident_bytes"`
	Hits              int64   `json:"hits"`
	Misses            int64   `json:"misses"`
	OriginReadBytes   int64   `json:"origin_read_bytes"`
	PeerReadBytes     int64   `json:"peer_read_bytes"`
	TierReadBytes     int64   `json:"tier_read_bytes"`
	TierResidentBytes int64   `json:"tier_resident_bytes"`
	LatencySource     string  `json:"latency_source"`
	MeanLatencyUS     float64 `json:"mean_latency_us"`
	Weight            float64 `json:"weight"`
	SavedSeconds      float64 `json:"saved_s"`
	Trips             int64   `json:"trips"`
	OverheadSeconds   float64 `json:"overhead_s"`
	WrittenBytes      int64   `json:"written_bytes"`
	ReadAheadHits     int64   `json:"readahead_hits"`
	Steering          struct {
		DroppedBytes     int64   `json:"dropped_bytes"`
		WouldSaveSeconds float64 `json:"would_save_s"`
		Note             string  `json:"note"`
	} `json:"steering"`
}

// Status asks the daemon for its status.
func (d *Daemon) Status() Status {
	d.tb.Helper()
	var status Status
	if err := json.Unmarshal([]byte(d.Run("status", "--json")), &status); err != nil {
		d.tb.Fatalf("status --json: %v", err)
	}
	return status
}

// Device asks the daemon for one device's status.
func (d *Daemon) Device(name string) DeviceStatus {
	d.tb.Helper()
	devices := d.Status().Devices
	i := slices.IndexFunc(devices, func(device DeviceStatus) bool { return device.Name == name })
	if i < 0 {
		d.tb.Fatalf("status has no device %q: %+v", name, devices)
	}
	return devices[i]
}
