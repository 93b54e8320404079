package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/handover"
	"github.com/ballastcache/ballast/internal/storage/health"
)

const (
	// successorStartTime is how long the new process has to open the sources.
	successorStartTime = time.Minute
	// quietTime is how long requests in flight have to end, and restoreTime how long
	// the new process has with the snapshot. Clients wait during both.
	quietTime   = 5 * time.Second
	restoreTime = 10 * time.Second
)

// ErrReplaced comes from [Daemon.Failed] once a new process has taken over.
var ErrReplaced = errors.New("a new process has taken over")

// Successor says how to start the process that a restart hands over to.
type Successor struct {
	Command *exec.Cmd
	// Loaded is the config as it was last read, without `ballast add`'s devices.
	Loaded config.Config
	// TakingOver is told the new process's id just before it serves.
	TakingOver func(pid int)
}

// restart is one hand-over, as the old process sees it.
type restart struct {
	*Daemon
	Successor
	force   bool
	channel *handover.Channel
	exited  <-chan struct{}
	reap    func() error
	// undo runs in reverse order if the old process is to carry on.
	undo []func()
}

// Restart hands everything to a new process. If that fails before the new one
// serves, this one carries on. force cuts the connections that cannot be handed over.
func (d *Daemon) Restart(successor Successor, force bool) (result admin.Restarted, err error) {
	if !d.restarting.TryLock() {
		return result, errors.New("the daemon is restarting or stopping already")
	}
	defer d.restarting.Unlock()
	d.changing.Lock()
	defer d.changing.Unlock()
	r := &restart{Daemon: d, Successor: successor, force: force}
	labels, paused, err := r.handOver()
	if err != nil {
		r.carryOn()
		d.log.Error("the restart failed, and this process carries on", "error", err)
		return result, fmt.Errorf("%w; the old process carries on", err)
	}
	result = admin.Restarted{PID: r.Command.Process.Pid, PauseSeconds: paused.Seconds()}
	d.log.Info("a new process has taken over", "pid", result.PID, "pause", paused.Round(time.Millisecond))
	defer d.cancel(errRestarted)
	result.MovedBytes, err = r.movePages(labels)
	defer d.fail(r.outcome())
	if d.running.Err() != nil { // The signal was meant for whoever serves.
		_ = r.Command.Process.Signal(syscall.SIGTERM)
	}
	return result, err
}

// outcome is how this process ends once the new one has served. If that has died
// already, a supervisor hears of it from this one.
func (r *restart) outcome() error {
	select {
	case <-r.exited:
		if exit := r.reap(); exit != nil {
			r.TakingOver(os.Getpid())
			return fmt.Errorf("the new process has died: %w", exit)
		}
	default:
	}
	return ErrReplaced
}

func (r *restart) handOver() (labels map[*cache.Object]cache.Label, paused time.Duration, err error) {
	if err := cmp.Or(context.Cause(r.running), r.checkMovable()); err != nil {
		return nil, 0, err
	}
	if err := r.startSuccessor(); err != nil {
		return nil, 0, err
	}
	r.log.Debug("restart: the new process is ready")
	for _, dev := range r.devices {
		dev.suspendWriteBack(whileLeaving, true)
		r.undo = append(r.undo, func() { dev.suspendWriteBack(whileLeaving, false) })
	}
	// Once now, so that little is left to do while clients wait.
	if err := inParallel(r.devices, r.settle); err != nil {
		return nil, 0, err
	}
	releaseCommands, err := r.holdCommands()
	if err != nil {
		return nil, 0, err
	}
	r.undo = append(r.undo, releaseCommands)
	began := time.Now()
	if err := r.pause(); err != nil {
		return nil, 0, err
	}
	r.log.Debug("restart: clients are paused")
	if err := cmp.Or(r.checkMovable(), inParallel(r.devices, r.settle)); err != nil {
		return nil, 0, err
	}
	if err := r.releaseTier(); err != nil {
		return nil, 0, err
	}
	files := new(handover.Files)
	state, labels := r.snapshot(files)
	if err := r.ask(state, files, restoreTime); err != nil {
		return nil, 0, err
	}
	r.log.Debug("restart: the new process has the snapshot")
	r.TakingOver(r.Command.Process.Pid)
	r.undo = append(r.undo, func() { r.TakingOver(os.Getpid()) })
	r.replaced.Store(true)
	if err := r.channel.Send(commit{true}, nil); err != nil {
		r.replaced.Store(false)
		return nil, 0, r.explain(err)
	}
	paused = time.Since(began)
	releaseCommands()
	r.abandonPeers()
	for _, m := range r.mountsByKey() {
		m.Abandon()
	}
	return labels, paused, nil
}

// checkMovable refuses whatever a new process could not take over.
func (r *restart) checkMovable() error {
	const cure = "stop the daemon and start it again"
	switch {
	case os.Getpid() == 1:
		return errors.New("the daemon is process 1, whose exit would end the new one too: " + cure)
	case r.tier.Load().Failing():
		return errors.New("the tier's disk is in trouble: mend it, or " + cure)
	case r.nbd != nil && r.nbd.server.Encrypted() > 0 && !r.force:
		return errors.New("NBD connections with TLS cannot be handed over: give --force to cut them, if their clients reconnect")
	}
	for _, m := range r.mountsByKey() {
		select {
		case <-m.Ended():
			return fmt.Errorf("%s has been unmounted: %s", m.Point(), cure)
		default:
		}
	}
	for _, dev := range r.devices {
		if report := dev.health.Report(); report.State == health.Stalled || dev.path.refusal() != nil {
			return fmt.Errorf("%s is %s: mend or remove it first (`ballast status` says more)", dev.config.Name, report.State)
		}
	}
	return nil
}

func (r *restart) startSuccessor() (err error) {
	if err := handover.CheckSuccessor(r.running, r.Command.Path); err != nil {
		return err
	}
	if r.channel, err = handover.Start(r.Command); err != nil {
		return fmt.Errorf("cannot start the new process: %w", err)
	}
	r.log.Info("restart: the new process has started", "pid", r.Command.Process.Pid)
	r.exited, r.reap = handover.Exited(r.Command.Process), sync.OnceValue(r.Command.Wait)
	files := new(handover.Files)
	o := offer{Listeners: map[string]handover.FD{}, Mounts: map[string]fuse.Offer{}}
	if o.Config, err = r.config.Text(); err != nil {
		return err
	}
	o.Pinned = r.config.PinsBeyond(r.Loaded)
	for _, c := range r.config.DevicesBeyond(r.Loaded) {
		o.Added = append(o.Added, c.Name)
	}
	for service, listener := range r.listeners {
		o.Listeners[service] = files.AddConn(listener)
	}
	for key, m := range r.mountsByKey() {
		o.Mounts[key] = m.Offer(files)
	}
	if r.peers != nil {
		o.Place = new(r.peers.Place(files))
	}
	for _, dev := range r.devices {
		offered := offeredDevice{Name: dev.config.Name, Clients: r.clientsOf(dev)}
		switch {
		case dev.path != nil:
			offered.Source = files.AddConn(dev.opened.(syscall.Conn))
		case dev.attachment != nil:
			offered.Attachment = dev.attachment.Offer()
		case dev.config.InPlace:
			_ = dev.volume.Directory().AtTop(func(top int) error { // It fails only once closed.
				offered.Source = files.Add(top)
				return nil
			})
		}
		o.Devices = append(o.Devices, offered)
	}
	return r.ask(o, files, successorStartTime)
}

// ask sends a message and waits for its answer. A stop of the daemon ends the wait.
func (r *restart) ask(message any, files *handover.Files, limit time.Duration) error {
	_ = r.channel.SetDeadline(time.Now().Add(limit)) // these fail only once closed
	defer r.channel.SetDeadline(time.Time{})         //nolint:errcheck // as above
	defer context.AfterFunc(r.running, func() { _ = r.channel.SetDeadline(time.Now()) })()
	sendErr := r.channel.Send(message, files)
	if sendErr != nil && !errors.Is(sendErr, syscall.EPIPE) && !errors.Is(sendErr, syscall.ECONNRESET) {
		return r.explain(sendErr)
	}
	var a answer
	if _, err := r.channel.Receive(&a); err != nil {
		return r.explain(err)
	}
	if a.Error != "" {
		return fmt.Errorf("the new process cannot take over: %s", a.Error)
	}
	return cmp.Or(context.Cause(r.running), sendErr)
}

// explain describes a failure of the channel.
func (r *restart) explain(err error) error {
	switch {
	case r.running.Err() != nil:
		return errStopping
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errors.New("the new process does not answer: a source may be hung, or may take only one connection")
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET):
		select {
		case <-r.exited:
			_ = r.reap() // ProcessState says how it ended.
			return fmt.Errorf("the new process has ended (%s): check %s, and the daemon's log", r.Command.ProcessState, r.Command.Path)
		case <-time.After(time.Second):
		}
	}
	return fmt.Errorf("cannot talk to the new process: %w", err)
}

// settle leaves no write of a disk's in this process. A remote needs a flush too,
// since only this process's connection can vouch for its writes.
func (r *restart) settle(dev *device) error {
	work := dev.volume.WriteBack
	if dev.source.isDirectory || dev.attachment != nil {
		return nil
	} else if dev.config.IsURI() {
		work = dev.flush
	}
	if err := r.awaitDevice(dev, work); err != nil {
		return fmt.Errorf("cannot write back %s: %w", dev.config.Name, err)
	}
	return nil
}

func (r *restart) pause() error {
	ctx, cancel := context.WithTimeout(r.running, quietTime)
	defer cancel()
	for service, listener := range r.listeners {
		idle := listener.Pause()
		r.undo = append(r.undo, listener.Resume)
		if service == "nbd" { // A client that has been accepted must be known to the server.
			select {
			case <-idle:
			case <-ctx.Done():
			}
		}
	}
	// NBD comes first, since its writes may need the mount to drop pages.
	if r.nbd != nil {
		resume, err := r.nbd.server.Pause(ctx)
		if r.undo = append(r.undo, resume); err != nil {
			return err
		}
	}
	mounts := slices.Collect(maps.Values(r.mountsByKey()))
	for _, m := range mounts {
		r.undo = append(r.undo, m.Resume)
	}
	if err := inParallel(mounts, func(m *fuse.Mount) error { return m.Pause(ctx) }); err != nil {
		return err
	}
	return r.pausePeers(ctx)
}

func (r *restart) snapshot(files *handover.Files) (snapshot, map[*cache.Object]cache.Label) {
	state, labels := snapshot{Devices: map[string]deviceSnapshot{}, Mounts: map[string]fuse.Snapshot{}}, map[*cache.Object]cache.Label{}
	if r.nbd != nil {
		state.Sessions = r.nbd.server.Sessions(files)
	}
	for key, m := range r.mountsByKey() {
		state.Mounts[key] = m.Save(files)
	}
	for _, dev := range r.devices {
		var status admin.DeviceStatus
		dev.describeFaults(&status)
		saved := deviceSnapshot{Faults: status.Faults}
		if dev.pages != nil {
			saved.Untold, labels[dev.pages] = dev.volume.NobodyTold(), diskLabel(dev.config.Name, dev.pages.Size())
		} else {
			saved.Unsynced = dev.volume.Directory().Save(labels)
		}
		dev.savePeers(&saved)
		state.Devices[dev.config.Name] = saved
	}
	return state, labels
}

// carryOn kills the new process, and then serves again.
func (r *restart) carryOn() {
	if r.channel != nil {
		_ = r.Command.Process.Kill() // it may have ended
		select {
		case <-r.exited:
			_ = r.reap() // It was killed, so how it ended says nothing.
		case <-time.After(time.Second): // It is stuck in the kernel, and will run no more.
			go r.reap() //nolint:errcheck // as above
		}
		r.channel.Close()
	}
	for _, undo := range slices.Backward(r.undo) {
		undo()
	}
}

// releaseSources closes the disks, whose locks the two processes share, and says so.
// The new one could not otherwise open one again, as it must to rename it.
func (r *restart) releaseSources() {
	_ = inParallel(r.devices, func(dev *device) error { // The new process has them open, and meets any error.
		if dev.path == nil {
			return nil
		}
		return r.awaitDevice(dev, dev.opened.Close)
	})
	_ = r.channel.CloseWrite() // If it is broken, the next Receive fails.
}

func (r *restart) movePages(labels map[*cache.Object]cache.Label) (moved int64, err error) {
	partitions := make([]*cache.Partition, len(r.devices))
	for i, dev := range r.devices {
		partitions[i] = dev.partition
	}
	defer context.AfterFunc(r.running, func() { r.channel.Close() })()
	var a answer
	if moved, err = r.cache.Export(r.channel, partitions, labels); err == nil {
		r.releaseSources()
		_, err = r.channel.Receive(&a)
	}
	if err != nil {
		return moved, fmt.Errorf("the hand-over broke off after the new process had begun to serve: %w", r.explain(err))
	}
	if a.Error != "" {
		return moved, fmt.Errorf("the new process serves, but with the old devices: %s", a.Error)
	}
	return moved, nil
}
