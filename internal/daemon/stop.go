package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/text/size"
)

// stopOnRequest is `ballast stop`. It answers once the devices are closed.
func (d *Daemon) stopOnRequest(request admin.StopRequest) error {
	// The daemon hears of a program's end a moment after its parent does.
	for deadline := time.Now().Add(time.Second); !request.Force; time.Sleep(stallCheckInterval) {
		users := d.users()
		if len(users) == 0 {
			break
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the daemon is in use by %s: end them, or cut them off with `ballast stop --force`", listUsers(users))
		}
	}
	err := inParallel(d.allDevices(), func(dev *device) error {
		if request.Force || dev.partition.Stats().Dirty == 0 {
			return nil
		}
		return d.flushToLeave(dev, true)
	})
	if err != nil && !errors.Is(err, errStopping) {
		return fmt.Errorf("%w, unless you give them up with `ballast stop --force`", err)
	}
	d.fail(nil)
	<-d.stopped
	return d.stopErr
}

func listUsers(users []string) string {
	const most = 20
	slices.Sort(users)
	if users = slices.Compact(users); len(users) > most {
		users = append(users[:most], fmt.Sprintf("and %d more", len(users)-most))
	}
	return strings.Join(users, ", ")
}

// Stop finishes the requests in flight, flushes and closes every device, and
// removes the sockets. Status is served until the end. A source that does not
// answer holds up no other, and is given up in the end.
func (d *Daemon) Stop() error {
	d.cancel(errStopping) // which ends any change that waits for a source
	d.restarting.Lock()
	if d.replaced.Load() {
		d.closeAdminAfterRestart()
		return nil
	}
	if d.nbd != nil {
		d.nbd.server.StopTaking()
	}
	// Each device has its own wait, so that a stalled one cuts short no other's.
	errs := []error{inParallel(d.allDevices(), func(dev *device) error {
		// Whatever is acknowledged from now on has reached its source, and the rest
		// sets out at once, in case the daemon is killed while it waits.
		dev.suspendWriteBack(forGood, true)
		dev.faults.Clear()
		dev.path.release(true)
		go dev.volume.WriteBack() //nolint:errcheck // close tries again
		if err := d.withdraw(context.Background(), dev); err != nil {
			return fmt.Errorf("gave up on requests in flight to %s: %w", dev.config.Name, err)
		}
		return nil
	})}
	// Only a device that was given up can still keep a front end busy.
	limit := sourceTimeout
	if errs[0] != nil {
		limit = minDrainTime
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	err := inParallel(d.frontEnds, func(f frontEnd) error {
		return await(ctx, func() error { return f.stop(ctx) }, nil)
	})
	errs[0] = cmp.Or(errs[0], err)

	d.changing.Lock()
	defer d.changing.Unlock()
	errs = append(errs, inParallel(d.devices, d.closeAtStop))
	d.meter.stop()
	d.stopErr = errors.Join(errs...)
	close(d.stopped)
	for _, closer := range slices.Backward(d.closers) {
		closer()
	}
	if !d.leftRunning.Load() {
		_ = d.cache.Close() // it could only repeat what the devices have reported
	}
	return d.stopErr
}

// closeAdminAfterRestart lets out the answers to `ballast restart` and to peers. The rest
// is the new process's now, and must be left as it is.
func (d *Daemon) closeAdminAfterRestart() {
	d.stopErr = context.Cause(d.running)
	close(d.stopped)
	d.listeners["admin"].Disown()
	d.closers[len(d.closers)-1]() // The admin socket is opened last.
	if d.peersDrained != nil {
		<-d.peersDrained.Done()
	}
}

func (d *Daemon) closeAtStop(dev *device) error {
	// To give up a source loses nothing unless there are dirty pages.
	limit, atLeast := 2*health.StallTime, time.Duration(0)
	if dev.partition.Stats().Dirty > 0 {
		limit, atLeast = sourceTimeout, sourceTimeout
	}
	ctx, stop := untilStalled(context.Background(), limit, atLeast, dev)
	defer stop()
	dev.path.release(true)
	err := await(ctx, dev.close, nil)
	if !isAbandoned(err) {
		return err
	}
	d.leftRunning.Store(true)
	return dev.withLoss(fmt.Errorf("cannot flush %s: %w", dev.config.Name, err))
}

// withLoss adds to the error of a last flush how much could not be written.
func (dev *device) withLoss(err error) error {
	if dirty := dev.partition.Stats().Dirty; err != nil && dirty > 0 {
		return fmt.Errorf("%w; %s of unflushed writes are lost", err, size.Format(dirty))
	}
	return err
}
