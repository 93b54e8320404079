// Package daemon is `ballast serve`: one cache, the devices behind it, and the
// front ends and sockets before it.
package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/bypath"
	"github.com/ballastcache/ballast/internal/cluster"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/volume/tier"
)

// A frontEnd lets clients reach devices.
type frontEnd interface {
	// offer makes a device reachable, if it is of a kind that the front end serves.
	offer(*device) error
	// clients counts those who use a device now. It never waits for I/O.
	clients(*device) int
	// withdraw undoes offer, if that was done, and ends the device's clients.
	withdraw(context.Context, *device) error
	// stop ends all clients once their requests in flight have finished.
	stop(context.Context) error
}

// Daemon is a running cache. Its methods are safe for concurrent use.
type Daemon struct {
	options Options
	log     *slog.Logger
	cache   *cache.Cache
	meter   *meter
	tls     *tls.Config // nil without certificates
	started time.Time
	failed  chan error

	// stopped is closed once the devices are, and stopErr is set.
	stopped chan struct{}
	stopErr error

	taps  taps
	rival rival
	paths *bypath.Service

	// Set during Start.
	frontEnds []frontEnd
	nbd       *nbdFrontEnd              // nil without --nbd
	mount     *fuse.Mount               // nil without --mount
	tier      atomic.Pointer[tier.Tier] // nil without --tier, and during a restart
	lostTier  atomic.Pointer[tier.Lost] // nil unless a failed restart could not open it again
	peers     *cluster.Node             // nil without --peer-listen
	endpoints []any                     // keys and values for the log line that ends Start
	listeners map[string]*listen.Shared // by service
	inherited *inheritance              // nil unless this process is taking over
	// closers run in reverse order once the devices are closed.
	closers []func()

	// restarting is held by a restart, and for good by Stop. It comes before changing.
	restarting sync.Mutex
	// commands and takingOver keep commands and restarts apart: see restart_commands.go.
	commands   *semaphore.Weighted
	takingOver sync.WaitGroup
	replaced   atomic.Bool // another process has taken over
	// peersDrained is nil until then, and ends once no peer waits for this process.
	peersDrained context.Context
	// changing is held across I/O by whoever changes the config or stops.
	changing sync.Mutex
	// running ends when the daemon begins to stop.
	running context.Context
	cancel  context.CancelCauseFunc
	// spareMemory is what the host or the cgroup has left once the cache is full.
	spareMemory atomic.Int64
	// mounts counts those that have not ended.
	mounts atomic.Int32
	// leftRunning is set once a call into a hung source has been left behind.
	leftRunning atomic.Bool

	// mu is never held across I/O. Writers hold changing too.
	mu     sync.Mutex
	config config.Config
	// devices are those of the config whose sources are open.
	devices  []*device
	monitors map[string]*health.Monitor // by the device's name
}

// Start opens the devices and then the sockets. If it fails, it leaves nothing
// behind. The admin socket comes last, so a daemon that answers there is ready.
func Start(c config.Config, log *slog.Logger) (*Daemon, error) {
	return StartWith(context.Background(), c, log, Options{})
}

// Options is what a daemon that has a process of its own needs besides its config.
type Options struct {
	// Reload, if set, serves `ballast reload`.
	Reload func() error
	// Restart, if set, serves `ballast restart`, by way of [Daemon.Restart].
	Restart func(admin.RestartRequest) (admin.Restarted, error)
}

// StartWith is [Start] with options. It gives up if ctx ends first.
func StartWith(ctx context.Context, c config.Config, log *slog.Logger, options Options) (*Daemon, error) {
	if err := checkBeforeStart(ctx, c); err != nil {
		return nil, err
	}
	d, err := newDaemon(c, log, options)
	if err != nil {
		return nil, err
	}
	d.changing.Lock()
	err = d.startParts(ctx)
	d.changing.Unlock()
	if err != nil {
		return nil, errors.Join(err, d.Stop())
	}
	d.meter.start()
	d.logServing()
	return d, nil
}

func newDaemon(c config.Config, log *slog.Logger, options Options) (*Daemon, error) {
	pages, err := cache.New(cache.Config{Size: int64(c.Cache), PageSize: int(c.Page), Policy: c.Policy, Tuning: tuningOf(c)})
	if err != nil {
		return nil, err
	}
	d := &Daemon{
		options:   options,
		stopped:   make(chan struct{}),
		log:       log,
		cache:     pages,
		meter:     newMeter(c.Latency, log),
		started:   time.Now(),
		commands:  semaphore.NewWeighted(allCommands),
		failed:    make(chan error, 1),
		config:    c.Clone(),
		monitors:  map[string]*health.Monitor{},
		listeners: map[string]*listen.Shared{},
	}
	d.limitOverhead(c)
	d.running, d.cancel = context.WithCancelCause(context.Background())
	d.paths = bypath.New(d.running, pathHost{d}, log)
	return d, nil
}

// startParts runs under d.changing.
func (d *Daemon) startParts(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { d.cancel(errStopping) })()
	for _, step := range []func() error{
		d.loadCertificates,
		d.startTier,
		d.startPeers,
		d.openDevices,
		d.startInPlace,
		d.startMount,
		d.startNBD,
		d.startPins,
		d.startMetrics,
		d.startAdmin,
		d.warnOfKey,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	debug.FreeOSMemory() // loading the probe leaves megabytes of kernel types behind
	return nil
}

func (d *Daemon) logServing() {
	c := d.Config()
	d.log.Info("serving", append([]any{"cache", c.Cache.String(), "policy", c.Policy, "devices", len(c.Devices)}, d.endpoints...)...)
}

func tuningOf(c config.Config) cache.Tuning {
	return cache.Tuning{Window: c.Window, Threshold: c.Threshold, Increment: c.Increment}
}

func (d *Daemon) openDevices() error {
	// Attached ones last, or two nodes could each wait for the other's device.
	for _, late := range []bool{false, true} {
		for _, c := range d.config.Devices {
			if _, attached := c.HomeName(); attached != late {
				continue
			}
			if err := d.add(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// addFrontEnd offers it the devices that are open, and later ones as they come.
func (d *Daemon) addFrontEnd(f frontEnd) error {
	d.frontEnds = append(d.frontEnds, f)
	for _, dev := range d.devices {
		if err := f.offer(dev); err != nil {
			return err
		}
	}
	return nil
}

// Failed delivers the error of a part that has stopped serving by itself, or
// nil if the user has asked for a stop or taken away the last way in.
func (d *Daemon) Failed() <-chan error { return d.failed }

func (d *Daemon) fail(err error) {
	select {
	case d.failed <- err:
	default:
	}
}

// Config returns the settings in force.
func (d *Daemon) Config() config.Config {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.config.Clone()
}

func (d *Daemon) allDevices() []*device {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.devices)
}

// inParallel keeps one slow item from delaying the others.
func inParallel[T any](items []T, do func(T) error) error {
	errs := make([]error, len(items))
	var all sync.WaitGroup
	for i, item := range items {
		all.Go(func() { errs[i] = do(item) })
	}
	all.Wait()
	return errors.Join(errs...)
}
