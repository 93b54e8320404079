package steer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/bypath"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/shadow"
	"github.com/ballastcache/ballast/internal/steer/memory"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	tickInterval = 100 * time.Millisecond
	planInterval = 190 * time.Millisecond
	// A plan comes early if memory fills faster than the last one allowed for.
	leastPlanInterval = 4 * time.Millisecond
	// The uses to sample in a tick, for each file system and CPU. They only rank
	// pages, which matters little until some device yields.
	idleSamples   = 32
	activeSamples = 256
)

// Steerer is a running `ballast steer`. Its methods are safe for concurrent use.
type Steerer struct {
	reload func() error // serves `ballast reload`

	log     *slog.Logger
	dryRun  bool
	started time.Time
	pages   *pagecache.Probe
	disks   *bpf.Probe
	failed  chan error
	done    chan struct{}
	running sync.WaitGroup
	closers []func()
	paths   *bypath.Service
	// working ends when the daemon stops.
	working       context.Context
	memoryAtStart int64

	// everything is set if no device was named, and all file systems are steered.
	everything bool
	// changing is held by whoever changes the devices. They may wait for a path.
	changing sync.Mutex

	// mu is never held across a request to a file system.
	mu       sync.Mutex
	config   config.Config
	domain   *memory.Domain
	budget   budget
	model    *model
	counts   fileCounts
	devices  []*device // cheapest first
	byNumber map[uint32]*device
	ticks    uint32
	planned  planned
	stopped  bool
	// kernel is what the cache would hold without steering.
	kernel   *shadow.Cache
	lastDrop time.Duration
}

// Start begins to steer, or with dryRun only to watch. If it fails, it leaves
// nothing behind.
func Start(c config.Config, dryRun bool, log *slog.Logger, reload func() error) (*Steerer, error) {
	s := newSteerer(c, dryRun, log)
	s.reload = reload
	var endpoints []any
	err := s.start(c)
	if err == nil {
		err = s.startPaths(c)
	}
	if err == nil {
		endpoints, err = s.listen(c)
	}
	if err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	log.Info("steering", append([]any{"memory", size.Format(s.Status().MemoryBytes), "policy", c.Policy, "dry-run", dryRun}, endpoints...)...)
	for _, note := range s.Status().Notes {
		log.Info(note)
	}
	return s, nil
}

func newSteerer(c config.Config, dryRun bool, log *slog.Logger) *Steerer {
	return &Steerer{
		log: log, dryRun: dryRun, started: time.Now(), everything: len(c.Devices) == 0,
		failed: make(chan error, 1), done: make(chan struct{}), byNumber: map[uint32]*device{},
	}
}

func (s *Steerer) start(c config.Config) (err error) {
	if limitGarbage(); !s.dryRun {
		hurry()
	}
	if s.domain, err = memory.Find(); err != nil {
		return err
	}
	working, endWork := context.WithCancelCause(context.Background())
	s.closers = append(s.closers, func() { endWork(errors.New("the daemon is stopping")) })
	s.working, s.paths = working, bypath.New(working, pathHost{s}, s.log)
	s.memoryAtStart, s.counts = s.domain.Limit, newFileCounts(s.domain.Limit)
	if err := s.loadProbes(); err != nil {
		return err
	}
	s.budget.measure(s.domain.Limit, s.domain.Free()+s.domain.Reclaimable(), 0, int64(c.Cache))
	s.kernel = shadow.New(s.budget.bytes/pageBytes, pageBytes)
	frames := max(leastFrames, int(s.budget.bytes/extentBytes))
	if s.model, err = newModel(policy.Config{Name: c.Policy, Frames: frames}); err != nil {
		return err
	}
	// Not an os.File: Go's poller would take the notices of changes for itself.
	mountTable, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("cannot open the mount table: %w; mount /proc", err)
	}
	s.config = c.Clone()
	if err := s.Change(func(*config.Config) error { return nil }); err != nil {
		return errors.Join(err, unix.Close(mountTable))
	}
	s.running.Go(s.followEvents)
	go s.followHost(mountTable)
	shedStartUp()
	return nil
}

func (s *Steerer) loadProbes() (err error) {
	buffer := min(max(s.domain.Limit/4096, 256*size.KiB), 2*size.MiB)
	if s.pages, err = pagecache.Open(pagecache.Options{BufferBytes: int(buffer)}); err != nil {
		return err
	}
	if err := s.pages.Confine(s.domain.Levels); err != nil {
		return err
	}
	s.disks, err = bpf.Open()
	return err
}

// followEvents is the daemon's main loop.
func (s *Steerer) followEvents() {
	for nextTick := time.Now(); ; {
		err := s.pages.Wait(nextTick)
		now := time.Now()
		ticked := !now.Before(nextTick)
		if ticked {
			nextTick = now.Add(tickInterval)
		}
		if err == nil {
			err = s.step(now, ticked)
		}
		select {
		case <-s.done:
			return
		default:
		}
		if err != nil {
			s.fail(err)
			return
		}
	}
}

func (s *Steerer) step(now time.Time, ticked bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	before, added := s.model.now, s.model.addedPages
	s.model.now = now.Sub(s.started)
	s.pages.Drain(func(event *pagecache.Event) {
		if d := s.byNumber[event.FileSystem]; d != nil {
			s.compare(d, event)
			if event.Weight > 0 {
				s.model.apply(d.share, event)
				s.counts.note(event)
			}
		}
	})
	if ticked {
		if s.model.pool.Tick(s.model.now) {
			s.model.shed()
		}
		s.survey()
		s.ticks++
	}
	surging := s.budget.noteInflow((s.model.addedPages-added)*pageBytes, s.model.now-before)
	if since := s.model.now - s.planned.at; since >= planInterval || since >= leastPlanInterval && s.anyYields() && (surging || s.isOverfull()) {
		s.plan()
	}
	pace := pagecache.Pace{Tick: s.ticks, Samples: idleSamples}
	if s.anyYields() {
		pace.Samples, pace.Shadow, pace.ShadowMask = activeSamples, !s.dryRun, uint32(s.kernel.Mask())
	}
	if !s.dryRun {
		pace.WakePages = uint32(s.makeRoom() / pageBytes)
	}
	return s.pages.SetPace(pace)
}

// Failed delivers the error of a part that has stopped by itself.
func (s *Steerer) Failed() <-chan error { return s.failed }

func (s *Steerer) fail(err error) {
	select {
	case s.failed <- err:
	default:
	}
}

// Stop unloads the probes and removes the sockets. It waits for no file system.
func (s *Steerer) Stop() (err error) {
	close(s.done)
	for _, closer := range s.closers {
		closer()
	}
	s.running.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for _, d := range s.devices {
		s.unwatch(d)
	}
	if s.pages != nil {
		err = s.pages.Close()
	}
	if s.disks != nil {
		err = errors.Join(err, s.disks.Close())
	}
	if s.domain != nil {
		s.domain.Close()
	}
	return err
}
