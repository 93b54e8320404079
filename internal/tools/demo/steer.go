package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/scratch"
)

// The steering demo has one file on each device. The client and the daemon share
// a cgroup in which the kernel can cache about half of the data.
const (
	SteerFileBytes   = 64 * size.MiB
	SteerMemoryBytes = 102 * size.MiB
)

// SteerDelays is what each of [Devices] adds to a read in the steering demo.
var SteerDelays = []time.Duration{0, 8 * time.Millisecond, 2 * time.Millisecond}

// Steer runs the workload on three scratch file systems: with the kernel alone for
// a third of the duration, and then with `ballast steer` for all of it. It calls
// begin before each run, and show after each step. It needs root.
func Steer(ctx context.Context, duration time.Duration, begin func(policy string), show func(Step)) (runs []Result, err error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("the steering demo makes loop devices and a cgroup: run it with sudo")
	}
	if _, err := exec.LookPath("mkfs.ext4"); err != nil {
		return nil, errors.New("the steering demo needs mkfs.ext4: install e2fsprogs")
	}
	group, err := scratch.NewCgroup(SteerMemoryBytes)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, group.Leave(), group.Close()) }()

	err = scratch.InPrivateMounts(func(dir string) error {
		server, err := mountSlowDisks(ctx, dir)
		if err != nil {
			return err
		}
		defer server.stop()
		// The disks' server has started outside the cgroup. The steering daemon starts inside.
		if err := group.Join(); err != nil {
			return err
		}
		client, err := newFileClient(dir, show)
		if err != nil {
			return err
		}
		defer client.close()

		begin("kernel")
		alone, err := client.run(ctx, "kernel", steps/3, steps/3, duration/steps)
		if err != nil {
			return err
		}
		args := []string{"steer"}
		for _, name := range Devices {
			args = append(args, name+"="+filepath.Join(dir, name))
		}
		daemon, err := startDaemon(ctx, dir, args...)
		if err != nil {
			return err
		}
		defer daemon.stop()
		begin("steer")
		steered, err := client.run(ctx, "steer", steps, measuredSteps, duration/steps)
		runs = []Result{alone, steered}
		return errors.Join(err, daemon.failure())
	})
	return runs, err
}

// mountSlowDisks mounts a file system with one file at dir/NAME for each device.
// `ballast serve`, with its cache turned off, adds the delays under the loop devices.
func mountSlowDisks(ctx context.Context, dir string) (*child, error) {
	contents, disks := filepath.Join(dir, "contents"), filepath.Join(dir, "disks")
	data := make([]byte, SteerFileBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails.
	if err := errors.Join(os.Mkdir(contents, 0o700), os.Mkdir(disks, 0o700), os.WriteFile(contents+"/data", data, 0o600)); err != nil {
		return nil, err
	}
	args := []string{"serve", "--cache", "4MiB", "--policy", "none", "--latency", "self", "--mount", disks}
	for i, name := range Devices {
		image := filepath.Join(dir, name+".img")
		mkfs := exec.Command("mkfs.ext4", "-q", "-b", "4096", "-O", "^has_journal", "-d", contents, image, fmt.Sprint(2*SteerFileBytes/size.KiB, "k"))
		if output, err := mkfs.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("mkfs.ext4: %w: %s", err, output)
		}
		device := name + "=" + image + ",ro,noreadahead"
		if SteerDelays[i] > 0 {
			device += ",model=" + SteerDelays[i].String()
		}
		args = append(args, device)
	}
	server, err := startDaemon(ctx, dir, args...)
	if err != nil {
		return nil, err
	}
	// The server must not share a namespace with the file systems on its disks. Were it
	// the last to leave, its exit would unmount them, and wait for ever for its own answers.
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		server.stop()
		return nil, fmt.Errorf("cannot make a mount namespace: %w", err)
	}
	for _, name := range Devices {
		point := filepath.Join(dir, name)
		if err := errors.Join(os.Mkdir(point, 0o700), scratch.MountImage(filepath.Join(disks, name), point)); err != nil {
			server.stop()
			return nil, err
		}
	}
	return server, nil
}

// child is a daemon that runs this same binary.
type child struct {
	cmd    *exec.Cmd
	output bytes.Buffer
	exited chan struct{}
}

// startDaemon returns once the daemon answers on its admin socket.
func startDaemon(ctx context.Context, dir string, args ...string) (*child, error) {
	const self = "/proc/self/exe"
	admin := "--admin=unix:" + filepath.Join(dir, args[0]+".sock")
	c := &child{cmd: exec.Command(self, append(args, admin, "--log-level=error")...), exited: make(chan struct{})}
	c.cmd.Args[0], c.cmd.Stderr = os.Args[0], &c.output
	// It has its own process group, so that Ctrl-C does not take the disks from under the client.
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if err := c.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = c.cmd.Wait() // The output says more than the status.
		close(c.exited)
	}()
	for exec.Command(self, "status", admin).Run() != nil {
		if err := errors.Join(interruption(ctx), c.failure()); err != nil {
			c.stop()
			return nil, err
		}
		time.Sleep(50 * time.Millisecond)
	}
	return c, nil
}

// failure returns an error if the daemon has ended.
func (c *child) failure() error {
	select {
	case <-c.exited:
		return fmt.Errorf("%s ended (%v): %s", c.cmd.Args[1], c.cmd.ProcessState, strings.TrimPrefix(strings.TrimSpace(c.output.String()), "ballast: "))
	default:
		return nil
	}
}

// stop kills the daemon, which has nothing to save.
func (c *child) stop() {
	_ = c.cmd.Process.Kill() // It may have ended.
	<-c.exited
}

// fileClient reads the files of mountSlowDisks.
type fileClient struct {
	files  []*os.File
	random *rand.Rand
	show   func(Step)
}

// newFileClient opens the files and fills the kernel's cache from all of them alike.
func newFileClient(dir string, show func(Step)) (*fileClient, error) {
	c := &fileClient{random: rand.New(rand.NewPCG(1, 2)), show: show}
	for _, name := range Devices {
		file, err := os.Open(filepath.Join(dir, name, "data"))
		if err == nil {
			c.files = append(c.files, file)
			// Reading ahead would only slow the kernel down here.
			err = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM)
		}
		if err == nil {
			err = readFirstHalf(file)
		}
		if err != nil {
			c.close()
			return nil, err
		}
	}
	return c, nil
}

func readFirstHalf(file *os.File) error {
	chunk := make([]byte, size.MiB)
	for off := int64(0); off < SteerFileBytes/2; off += size.MiB {
		if _, err := file.ReadAt(chunk, off); err != nil {
			return err
		}
	}
	return nil
}

func (c *fileClient) close() {
	for _, file := range c.files {
		file.Close()
	}
}

// run reads at random for some steps, and gives the mean rate of the last few.
func (c *fileClient) run(ctx context.Context, policy string, steps, measured int, stepTime time.Duration) (Result, error) {
	result, start := Result{Policy: policy}, time.Now()
	for i := range steps {
		rate, err := readAtRandom(ctx, c.random, SteerFileBytes, stepTime, func(device int, block []byte, off int64) error {
			_, err := c.files[device].ReadAt(block, off)
			return err
		})
		if err != nil {
			return result, err
		}
		step := Step{Seconds: time.Since(start).Seconds(), ReadsPerSecond: rate}
		for device, file := range c.files {
			pages, _, err := scratch.CachedPages(file.Name())
			if err != nil {
				return result, err
			}
			step.Partitions = append(step.Partitions, Partition{Name: Devices[device], ResidentBytes: int64(pages * os.Getpagesize())})
		}
		if i >= steps-measured {
			result.ReadsPerSecond += rate / float64(measured)
		}
		result.Steps = append(result.Steps, step)
		c.show(step)
	}
	return result, nil
}
