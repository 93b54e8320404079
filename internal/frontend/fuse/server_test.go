package fuse

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// A process that uses its own mount can hang beyond killing, so a child serves.
const serverVariable = "BALLAST_TEST_MOUNT"

// setup describes a server of one directory, named dir.
type setup struct {
	Point, Source                       string
	NoKernelCache, ReadOnly, AllowOther bool
	OldKernel                           bool
	LittleRoom                          bool    // Every other open bypasses the kernel's cache.
	FullDaemon                          bool    // The daemon's own cgroup has no room.
	Stalls                              bool    // See stalling.
	Caching                             Caching // at least KernelCache, unless NoKernelCache is set
	MaxNodes                            int
}

// stalling is a file whose name starts with "stalls". Each read makes the file "waiting"
// in the source, and returns only once there is a file "resume".
type stalling struct {
	devices.Device
	source string
}

func (s stalling) ReadAt(b []byte, off int64) (int, error) {
	n, err := s.Device.ReadAt(b, off)
	if err := os.WriteFile(s.source+"/waiting", nil, 0o644); err != nil {
		return 0, err
	}
	for !exists(s.source + "/resume") {
		time.Sleep(time.Millisecond)
	}
	return n, err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func TestMain(m *testing.M) {
	settings := os.Getenv(serverVariable)
	if settings == "" {
		os.Exit(m.Run())
	}
	if err := runServer(settings); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runServer(settings string) error {
	var s setup
	if err := json.Unmarshal([]byte(settings), &s); err != nil {
		return err
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGUSR1)
	syscall.Umask(0o077) // which must not show in what users create
	// A small cache, so that tests evict.
	c, err := cache.New(cache.Config{Size: 512 * size.KiB})
	if err != nil {
		return err
	}
	partition, err := c.AddPartition(cache.PartitionConfig{})
	if err != nil {
		return err
	}
	dirOptions := dir.Options{ReadOnly: s.ReadOnly, UsesKernelCache: !s.NoKernelCache}
	if s.Stalls {
		dirOptions.Shape = func(device devices.Device, path string) devices.Device {
			if strings.HasPrefix(path, "stalls") {
				return stalling{device, s.Source}
			}
			return device
		}
	}
	dir, err := dir.Open(s.Source, partition, dirOptions)
	if err != nil {
		return err
	}
	options := Options{AllowOther: s.AllowOther, MaxNodes: s.MaxNodes, noPrune: s.OldKernel}
	if s.OldKernel {
		options.lacks = fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_HANDLE_KILLPRIV_V2
	}
	if s.LittleRoom {
		var opens atomic.Int32
		options.KernelLacksRoom = func(uint32) bool { return opens.Add(1)%2 == 0 }
	}
	if s.FullDaemon {
		options.KernelLacksRoom = func(thread uint32) bool { return int(thread) == os.Getpid() }
	}
	m, err := New(s.Point, options)
	if err != nil {
		return err
	}
	defer m.Close()
	if err := m.AddDirectory("dir", dir); err != nil {
		return err
	}
	if !s.NoKernelCache {
		m.SetCaching("dir", func() Caching { return max(s.Caching, KernelCache) })
	}
	fmt.Println("ready")
	for <-signals == syscall.SIGUSR1 {
		fmt.Println(len(m.fs.nodes.all()))
	}
	return nil
}

// server is a child that shows source at dir.
type server struct {
	*testenv.Process
	t           *testing.T
	dir, source string
}

// openDir returns a new directory that every user can reach and write.
func openDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o777))
	return dir
}

func serve(t *testing.T, s setup) *server {
	t.Helper()
	s.Point = testenv.MountPoint(t)
	if s.Source == "" {
		s.Source = openDir(t)
	}
	settings, err := json.Marshal(s)
	must(t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), serverVariable+"="+string(settings))
	p := testenv.StartCommand(t, cmd)
	p.Await("the mount", func() bool { return strings.Contains(p.Output(), "ready") })
	t.Cleanup(func() {
		if err := p.Stop(); err != nil || strings.Contains(p.Output(), "panic") {
			t.Errorf("the server ended badly: %v", err)
		}
	})
	return &server{p, t, filepath.Join(s.Point, "dir"), s.Source}
}

func (s *server) above(name string) string { return filepath.Join(s.dir, name) }
func (s *server) below(name string) string { return filepath.Join(s.source, name) }

// nodes asks how many inodes the server remembers.
func (s *server) nodes() int {
	before := len(s.Output())
	s.Signal(syscall.SIGUSR1)
	s.Await("a count", func() bool { return len(s.Output()) > before })
	count, err := strconv.Atoi(strings.TrimSpace(s.Output()[before:]))
	must(s.t, err)
	return count
}

// descriptors counts those that the server has on what lies in the source.
func (s *server) descriptors() (count int) {
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.PID()))
	must(s.t, err)
	for _, path := range paths {
		if target, _ := os.Readlink(path); strings.HasPrefix(target, s.source+"/") {
			count++
		}
	}
	return count
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

func write(t testing.TB, path, text string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o644))
}

func expect(t testing.TB, path, want string) {
	t.Helper()
	if got := string(testenv.ReadFile(t, path)); got != want {
		t.Fatalf("%s holds %.60q, want %.60q", path, got, want)
	}
}

func open(t testing.TB, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}
