package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// grace is how long a daemon has to answer once the scenario is over.
const grace = 10 * time.Second

// A player is one live run.
type player struct {
	s       *Scenario
	admin   *admin.Client
	exports []*nbdclient.Client // nil for a device with no load
	start   time.Time
	// afflicted names the devices that were given a fault.
	afflicted []string
	// served is the last reading of the daemon's traffic, or nil if it has none to give.
	served map[string]traffic.ByOp

	mu    sync.Mutex
	mixer *mixer
	tally *tally
}

// play returns what it has measured so far if the context ends.
func play(ctx context.Context, s *Scenario, target Target, progress Progress) (Run, error) {
	p := &player{s: s, admin: target.Admin, exports: make([]*nbdclient.Client, len(s.Cache.Devices)), tally: newTally(s)}
	status, err := p.admin.Status(ctx)
	if err != nil {
		return Run{}, err
	}
	first, err := p.devicesIn(status)
	if err != nil {
		return Run{}, err
	}
	defer p.hangUp()
	if err := p.prepare(ctx, target, first); err != nil {
		return Run{}, err
	}

	group, running := errgroup.WithContext(ctx)
	running, stop := context.WithCancel(running)
	defer stop()
	context.AfterFunc(running, p.hangUp)
	p.start = time.Now()
	group.Go(func() error { return p.injectFaults(running) })
	for range s.Clients {
		group.Go(func() error { return p.sendRequests(running) })
	}
	group.Go(func() error {
		err := p.takeSamples(running, first, progress)
		if err == nil {
			stop()
		}
		return err
	})
	err = group.Wait()
	ended := time.Since(p.start)
	if ctx.Err() != nil {
		err = nil
	}
	if err = cmp.Or(err, p.clearFaults(ctx)); err != nil {
		return Run{}, err
	}
	return p.tally.finish(Run{Mode: Live, Policy: status.Policy, CacheBytes: status.CacheBytes}, ended), nil
}

// devicesIn picks out the scenario's devices, in its order.
func (p *player) devicesIn(status admin.Status) (devices []admin.DeviceStatus, err error) {
	for _, want := range p.s.Cache.Devices {
		i := slices.IndexFunc(status.Devices, func(d admin.DeviceStatus) bool { return d.Name == want.Name })
		if i < 0 {
			return nil, fmt.Errorf("the daemon has no device named %q: give each [[device]] a name from `ballast status`", want.Name)
		}
		devices = append(devices, status.Devices[i])
	}
	return devices, nil
}

func (p *player) prepare(ctx context.Context, target Target, devices []admin.DeviceStatus) (err error) {
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	for i, d := range devices {
		if d.Fault != nil {
			return fmt.Errorf("%s has a fault already: end it with `ballast fault --clear`", d.Name)
		}
		if extent := p.s.extent(i); extent > 0 {
			if p.exports[i], err = target.dial(ctx, d.Name, extent); err != nil {
				return err
			}
		}
	}
	// An older daemon does not count its clients, which matters only without loads.
	if p.served, err = p.readTraffic(ctx); err != nil && len(p.s.Loads) == 0 {
		return fmt.Errorf("the daemon cannot count its clients' traffic (%w): upgrade it", err)
	}
	p.mixer, err = newMixer(p.s)
	return err
}

func (p *player) hangUp() {
	for _, export := range p.exports {
		if export != nil {
			export.Close()
		}
	}
}

// sleepUntil reports false if the run ends first.
func (p *player) sleepUntil(ctx context.Context, at time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(at - time.Since(p.start)):
		return true
	}
}

// injectFaults gives each fault its length, so that it ends even if this
// process is killed.
func (p *player) injectFaults(ctx context.Context) error {
	for i, f := range slices.SortedStableFunc(slices.Values(p.s.Faults), func(a, b Fault) int { return cmp.Compare(a.From, b.From) }) {
		if !p.sleepUntil(ctx, f.From) {
			return nil
		}
		name := p.s.name(f.Device)
		p.afflicted = append(p.afflicted, name)
		// Not cut short, so that it cannot arrive after the order that clears it.
		if err := p.order(ctx, admin.FaultRequest{
			Devices: []string{name}, Fault: admin.FaultFrom(f.Rule), Add: p.s.overlapped(f), Seed: policy.Key(p.s.Seed, int64(i)),
			ForSeconds: max(f.Until-time.Since(p.start), time.Millisecond).Seconds(),
		}); err != nil {
			return err
		}
	}
	return nil
}

func (p *player) clearFaults(ctx context.Context) error {
	if len(p.afflicted) == 0 {
		return nil
	}
	return p.order(ctx, admin.FaultRequest{Devices: p.afflicted})
}

func (p *player) order(ctx context.Context, order admin.FaultRequest) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace)
	defer cancel()
	_, err := admin.SetFault.Call(ctx, p.admin, order)
	return err
}

// sendRequests is one client.
func (p *player) sendRequests(ctx context.Context) error {
	var buffer []byte
	for ctx.Err() == nil {
		p.mu.Lock()
		issued := time.Since(p.start)
		request, idleUntil, err := p.mixer.next(issued)
		p.mu.Unlock()
		if err != nil || issued >= p.s.Duration {
			return err
		}
		if idleUntil > 0 {
			p.sleepUntil(ctx, idleUntil)
			continue
		}
		buffer = slices.Grow(buffer[:0], int(request.Length))[:request.Length]
		send := p.exports[request.Device].Read
		if request.Write {
			send = p.exports[request.Device].Write
		}
		err = send(p.start.Add(p.s.Duration+grace), buffer, request.Offset)
		switch ended := time.Since(p.start); {
		case ctx.Err() != nil:
		case errors.Is(err, nbdclient.ErrDisconnected):
			return fmt.Errorf("lost the connection to %s: %w", p.s.name(int(request.Device)), err)
		default:
			p.mu.Lock()
			p.tally.add(request.Device, ended, ended-issued, request.Length, err != nil)
			p.mu.Unlock()
		}
	}
	return nil
}

func (p *player) takeSamples(ctx context.Context, before []admin.DeviceStatus, progress Progress) error {
	for i, sample := 0, p.tally.samples; i < len(sample); i++ {
		if err := p.followClients(ctx, i); err != nil {
			return err
		}
		status, err := p.admin.Status(ctx)
		if err != nil {
			return err
		}
		devices, err := p.devicesIn(status)
		if err != nil {
			return err
		}
		for id, d := range devices {
			sample[i].Devices[id] = DeviceSample{
				Hits: int64(d.Hits - before[id].Hits), Misses: int64(d.Misses - before[id].Misses),
				Partition: sim.Partition{State: d.State, TargetBytes: d.TargetBytes, ResidentBytes: d.ResidentBytes},
			}
		}
		before = devices
		p.mu.Lock()
		p.tally.closeUntil(p.tally.endOf(i))
		p.mu.Unlock()
		progress(p.tally.endOf(i))
	}
	return nil
}
