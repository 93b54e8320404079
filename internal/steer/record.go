package steer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/trace"
)

// Recorder writes what programs ask of the page cache to a trace. It has a
// probe of its own, which reports every read.
type Recorder struct {
	// Unmeasured says, after Run, why the trace lacks the mount's costs.
	Unmeasured error

	steerer *Steerer
	// ownsSteerer is set if that was started only to price the misses.
	ownsSteerer bool
	probe       *pagecache.Probe
	bufferBytes int64
	start       time.Time
	startClock  time.Duration // on the events' clock
	devices     map[uint32]*recorded
	fileSystems []trace.FileSystem // in the summary's order
	summary     trace.Summary
	unload      func() error // runs once
}

type recorded struct {
	name   string
	number uint32 // in the trace and in the summary
	noted  trace.OriginReads
}

// Record starts to capture the accesses to the file systems that hold the
// paths, or with none to every file system.
func Record(paths []string, bufferBytes int) (*Recorder, error) {
	c := config.DefaultForSteer()
	for _, path := range paths {
		path, err := filepath.Abs(path)
		if err != nil {
			return nil, err
		}
		c.Devices = append(c.Devices, config.Device{Name: unusedName(&c, nameFor(path)), Source: path})
	}
	s := newSteerer(c, true, slog.New(slog.DiscardHandler))
	if err := s.start(c); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	r, err := s.newRecorder(nil, bufferBytes)
	if err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	r.ownsSteerer = true
	return r, nil
}

func (s *Steerer) newRecorder(names []string, bufferBytes int) (_ *Recorder, err error) {
	r := &Recorder{steerer: s, bufferBytes: int64(bufferBytes), start: time.Now(), devices: map[uint32]*recorded{}}
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // Linux always has it
	r.startClock = time.Duration(now.Nano())
	if r.probe, err = pagecache.Open(pagecache.Options{BufferBytes: bufferBytes, EveryRead: true}); err != nil {
		return nil, err
	}
	r.unload = sync.OnceValue(func() error {
		if r.ownsSteerer {
			return errors.Join(r.probe.Close(), s.Stop())
		}
		return r.probe.Close()
	})
	if err := r.watch(names); err != nil {
		return nil, errors.Join(err, r.probe.Close())
	}
	return r, nil
}

func (r *Recorder) watch(names []string) error {
	s := r.steerer
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		if s.deviceNamed(name) == nil {
			return s.config.ErrNoDevice(name)
		}
	}
	if s.pages.Sight() == pagecache.NoHits {
		return fmt.Errorf("this kernel shows no hits of its page cache: record the disks instead, or boot Linux 6.12 or later (%w)", errors.ErrUnsupported)
	}
	err := r.probe.Confine(s.domain.Levels)
	room := s.domain.Free() + s.domain.Reclaimable() + r.takenFromCache()
	for _, c := range s.config.Devices {
		d := s.deviceNamed(c.Name)
		if !d.isMounted() || len(names) > 0 && !slices.Contains(names, c.Name) {
			continue
		}
		r.devices[d.fileSystem.Number] = &recorded{c.Name, uint32(len(r.summary.Devices)), d.originReads()}
		r.summary.Devices = append(r.summary.Devices, trace.DeviceSummary{Name: c.Name})
		r.fileSystems = append(r.fileSystems, trace.FileSystem{MountPoint: d.point, CacheBytes: room, Steered: !s.dryRun})
		err = errors.Join(err, r.probe.Watch(d.fileSystem.Number, false))
	}
	if len(r.devices) == 0 {
		return errors.New("nothing to record: no disk or network file system is mounted")
	}
	return err
}

func (d *device) originReads() trace.OriginReads {
	return trace.OriginReads{Count: d.price.seen.count, Bytes: d.totals.missed * uint64(pageBytes), Waited: d.price.seen.total, Cost: d.price.latency()}
}

// Run writes the trace until the context ends.
func (r *Recorder) Run(ctx context.Context, out io.Writer) (trace.Summary, error) {
	writer, err := trace.NewWriter(out, trace.Header{Layer: trace.LayerPageCache, Start: r.start})
	if err != nil {
		return trace.Summary{}, err
	}
	for i, d := range r.summary.Devices {
		if err == nil {
			_, err = writer.Device(d.Name)
		}
		if err == nil {
			err = writer.FileSystem(uint32(i), r.fileSystems[i])
		}
	}
	for noted, last := time.Now(), false; err == nil && !last; {
		if last = ctx.Err() != nil; last {
			r.probe.Flush()
		} else {
			err = r.probe.Wait(time.Now().Add(tickInterval))
		}
		r.probe.Drain(func(event *pagecache.Event) {
			if err == nil {
				err = r.write(writer, event)
			}
		})
		if err == nil && (last || time.Since(noted) > time.Second) {
			noted, err = time.Now(), r.noteTotals(writer)
		}
	}
	r.summary.Seconds = time.Since(r.start).Seconds()
	if err == nil && r.ownsSteerer {
		err = writer.Costs(r.measureCosts())
	}
	if closeErr := writer.Close(); err == nil {
		err = closeErr
	}
	return r.summary, err
}

func (r *Recorder) write(writer *trace.Writer, event *pagecache.Event) error {
	d, isWrite := r.devices[event.FileSystem], event.Kind == pagecache.Written
	if r.summary.Requests++; isWrite {
		r.summary.Devices[d.number].Writes++
	} else {
		r.summary.Devices[d.number].Reads++
	}
	return writer.Write(trace.Request{
		Time:   max(event.Time-r.startClock, 0),
		Offset: int64(event.First) * pageBytes,
		Length: min(int64(event.Pages)*pageBytes, trace.MaxRequestBytes),
		Object: event.File,
		Device: d.number,
		Write:  isWrite,
	})
}

// noteTotals records what each device's misses have cost, and what was lost.
func (r *Recorder) noteTotals(writer *trace.Writer) (err error) {
	var lost uint64
	for fileSystem, d := range r.devices {
		counts, _ := r.probe.Counts(fileSystem) // it is watched
		lost += counts.Lost
		now := d.noted
		r.steerer.mu.Lock()
		if steered := r.steerer.deviceNamed(d.name); steered != nil && steered.price.seen.count >= now.Count {
			now = steered.originReads()
		}
		r.steerer.mu.Unlock()
		fresh := trace.OriginReads{Count: now.Count - d.noted.Count, Bytes: now.Bytes - min(now.Bytes, d.noted.Bytes), Waited: now.Waited - d.noted.Waited, Cost: now.Cost}
		d.noted, err = now, errors.Join(err, writer.OriginReads(d.number, fresh))
	}
	fresh := lost - r.summary.Lost
	r.summary.Lost, r.summary.Dropped = lost, lost
	return errors.Join(err, writer.Lost(fresh))
}

// Close unloads the probe.
func (r *Recorder) Close() error { return r.unload() }
