package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/ballastcache/ballast/internal/daemon"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/handover"
)

// runningDaemon is `serve` or `steer`, once it has started. It may also have a
// method Refresh() error, for the part of a reload that is not in the config.
type runningDaemon interface {
	Change(func(*config.Config) error) error
	Failed() <-chan error
	Stop() error
}

// process is what surrounds a daemon: its log, its config file and its signals.
type process struct {
	source     configSource
	executable string
	// predecessor is nil unless the process was started by `ballast restart`.
	predecessor *handover.Channel
	log         *slog.Logger
	level       *slog.LevelVar

	restarting atomic.Bool

	mu     sync.Mutex    // held while the daemon starts or reloads
	daemon runningDaemon // nil if it did not start
	loaded config.Config
}

// runDaemon starts a daemon, and reloads or stops it when a signal says so.
func runDaemon(ctx context.Context, logs io.Writer, source configSource, start func(config.Config, *process) (runningDaemon, error)) (err error) {
	// If the reader of the log exits, SIGPIPE would kill the daemon and lose its dirty pages.
	signal.Ignore(syscall.SIGPIPE)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)

	p := &process{source: source, executable: ownPath()}
	if p.predecessor, err = handover.Inherited(); err != nil {
		return err
	}
	if p.loaded, err = source.load(); err != nil {
		if p.predecessor != nil {
			daemon.Decline(p.predecessor, err)
		}
		return err
	}
	p.log, p.level = newLogger(logs, p.loaded)
	p.mu.Lock()
	d, err := start(p.loaded, p)
	if err == nil {
		p.daemon = d
	}
	p.mu.Unlock()
	if err != nil {
		return err
	}
	tellSystemd(systemd.SdNotifyReady)
	// Reloads have their own goroutine, so one that waits for a device cannot delay a stop.
	go func() {
		for range hangups {
			_ = p.reload() // it logs its error
		}
	}()
	select {
	case <-ctx.Done():
	case err = <-d.Failed():
	}
	if errors.Is(err, daemon.ErrReplaced) {
		return d.Stop()
	}
	p.log.Info("stopping")
	tellSystemd(systemd.SdNotifyStopping)
	return errors.Join(err, d.Stop())
}

var errRestarting = errors.New("the daemon is restarting: try again when that has ended")

func (p *process) reload() error {
	if p.restarting.Load() {
		p.log.Error("the config was not reloaded", "error", errRestarting)
		return errRestarting
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.daemon == nil {
		return errors.New("the daemon did not start")
	}
	tellSystemd(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer tellSystemd(systemd.SdNotifyReady)
	if err := p.applyFile(); err != nil {
		p.log.Error("the config was not reloaded, and the old one stays", "error", err)
		return fmt.Errorf("%w; the old settings stay", err)
	}
	if d, ok := p.daemon.(interface{ Refresh() error }); ok {
		if err := d.Refresh(); err != nil {
			p.log.Error("the reload is incomplete", "error", err)
			return err
		}
	}
	p.log.Info("reloaded the config")
	return nil
}

// applyFile applies the config file again, if there is one. It keeps the devices
// from `ballast add` and the pins from `ballast pin`, which are not in the file.
func (p *process) applyFile() error {
	if p.source.file == "" {
		return nil
	}
	next, err := p.source.load()
	if err != nil {
		return err
	}
	err = p.daemon.Change(func(c *config.Config) error {
		*c = next.With(c.DevicesBeyond(p.loaded)).WithPins(c.PinsBeyond(p.loaded))
		return nil
	})
	if err == nil {
		p.loaded = next
		p.level.Set(next.LogLevel)
	}
	return err
}

// tellSystemd does nothing unless systemd started the daemon.
func tellSystemd(state string) { _, _ = systemd.SdNotify(false, state) }
