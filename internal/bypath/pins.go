package bypath

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Start begins to keep the pins of the settings, and to follow changes of them.
func (s *Service) Start() {
	s.refresh()
	go func() {
		for sleep(s.running, passInterval); s.running.Err() == nil; sleep(s.running, passInterval) {
			s.refresh()
		}
	}()
}

// pinsByDevice locates pins. It also returns those that lie on no device.
func pinsByDevice(trees []Tree, pins []string) (byDevice map[Device][]place, strays []string) {
	byDevice = map[Device][]place{}
	for _, pin := range pins {
		places := locate(trees, pin)
		if len(places) == 0 {
			strays = append(strays, pin)
		}
		for _, p := range places {
			byDevice[p.Device] = outermost(append(byDevice[p.Device], p))
		}
	}
	return byDevice, strays
}

// refresh gives each device's keeper its pins as they are now.
func (s *Service) refresh() {
	s.refreshing.Lock()
	defer s.refreshing.Unlock()
	var trees []Tree
	pins := s.host.Config().Pins
	if len(pins) > 0 {
		trees = s.host.Trees()
	}
	byDevice, strays := pinsByDevice(trees, pins)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, pin := range strays {
		if !slices.Contains(s.strays, pin) {
			s.log.Warn("a pin is on none of the devices that are open, so it waits", "pin", pin)
		}
	}
	s.strays = strays
	for device := range byDevice {
		if s.keepers[device] == nil {
			s.keepers[device] = startKeeper(s, device)
		}
	}
	for device, k := range s.keepers {
		if !slices.Equal(k.places, byDevice[device]) {
			k.places = byDevice[device]
			k.restart()
		}
	}
}

// pinnedLocked returns the memory that each device's pins take, except for one keeper's.
func (s *Service) pinnedLocked(except *keeper) map[string]int64 {
	pinned := map[string]int64{}
	for device, k := range s.keepers {
		if k != except {
			pinned[device.Name()] += k.cost
		}
	}
	return pinned
}

func (s *Service) isPinned(device Device, id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k := s.keepers[device]; k != nil {
		return k.files[id] != nil
	}
	return false
}

// CheckPin returns an error unless a pin lies in or above the top of some device.
func CheckPin(pin string, tops []string) error {
	for _, top := range tops {
		_, inside := below(top, filepath.Clean(pin))
		if _, above := below(filepath.Clean(pin), top); inside || above {
			return nil
		}
	}
	return fmt.Errorf("the pin %s is on none of the daemon's devices: give a path under the mount or on a source", pin)
}

// RemovePinsOf takes out of c the pins that lie only on devices which it lacks.
func (s *Service) RemovePinsOf(c *config.Config) {
	trees := s.host.Trees()
	c.Pins = slices.DeleteFunc(c.Pins, func(pin string) bool {
		places := locate(trees, pin)
		return len(places) > 0 && !slices.ContainsFunc(places, func(p place) bool { return c.Device(p.Name()) != nil })
	})
}

func (s *Service) pin(ctx context.Context, request admin.Paths, send func(admin.Progress)) error {
	if len(request.Raw) > 0 {
		return fmt.Errorf("%q is not UTF-8, so the settings cannot list it: pin the folder that it is in", request.Raw[0])
	}
	places, err := s.locateAll(request.Paths)
	if err != nil {
		return err
	}
	for _, p := range places {
		if err := checkPinnable(ctx, p); err != nil {
			return p.explain(err)
		}
	}
	err = s.host.Change(func(c *config.Config) error {
		for _, path := range request.Paths {
			if path = filepath.Clean(path); !slices.Contains(c.Pins, path) {
				c.Pins = append(c.Pins, path)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	passes := s.restartKeepers(places)
	return report(send, func() (sum admin.Progress) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for k := range passes {
			p := k.progress
			sum.Files, sum.Bytes, sum.DoneBytes, sum.ExcessBytes = sum.Files+p.Files, sum.Bytes+p.Bytes, sum.DoneBytes+p.DoneBytes, sum.ExcessBytes+p.ExcessBytes
			sum.Counting, sum.Yielding = sum.Counting || p.Counting, sum.Yielding || p.Yielding
		}
		return sum
	}, func() error {
		var trouble error
		for k, pass := range passes {
			if err := s.await(ctx, func() bool { return k.loaded >= pass }); err != nil {
				return err
			}
			s.mu.Lock()
			trouble = errors.Join(trouble, k.trouble)
			s.mu.Unlock()
		}
		if trouble != nil {
			return fmt.Errorf("pinned, but not all is loaded yet, and the daemon keeps trying: %w", trouble)
		}
		return nil
	})
}

// checkPinnable makes sure that a place exists, and that its first file opens.
func checkPinnable(ctx context.Context, p place) (err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	found := false
	walkErr := p.Walk(ctx, p.path, func(e *Entry) {
		var file File
		if file, err = p.Open(e.Path); err == nil {
			file.Close()
		} else if e.Path != p.path && !errors.Is(err, errors.ErrUnsupported) {
			err = nil // The keeper reports one bad file of a folder.
		}
		found = true
		stop()
	})
	if found {
		return err
	}
	return walkErr
}

// restartKeepers has the places' keepers begin a pass now, and returns its number for each.
func (s *Service) restartKeepers(places []place) map[*keeper]int {
	s.refresh()
	s.mu.Lock()
	defer s.mu.Unlock()
	passes := map[*keeper]int{}
	for _, p := range places {
		if k := s.keepers[p.Device]; k != nil {
			k.restart()
			passes[k] = k.asked
		}
	}
	return passes
}

// await polls a condition, under the lock.
func (s *Service) await(ctx context.Context, holds func() bool) error {
	for ; ctx.Err() == nil && s.running.Err() == nil; sleep(ctx, 5*time.Millisecond) {
		s.mu.Lock()
		done := holds()
		s.mu.Unlock()
		if done {
			return nil
		}
	}
	return errors.Join(context.Cause(ctx), context.Cause(s.running))
}

// unpin removes the pins at and below some paths.
func (s *Service) unpin(ctx context.Context, request admin.Paths) (admin.None, error) {
	trees := s.host.Trees()
	var affected []place
	err := s.host.Change(func(c *config.Config) error {
		all := slices.Clone(c.Pins)
		for _, path := range request.List() {
			places := locate(trees, path)
			affected = append(affected, places...)
			isBelow := func(pin string) bool {
				_, byName := below(filepath.Clean(path), filepath.Clean(pin))
				return byName || covers(places, locate(trees, pin))
			}
			c.Pins = slices.DeleteFunc(c.Pins, isBelow)
			if !slices.ContainsFunc(all, isBelow) && !slices.ContainsFunc(all, func(pin string) bool { return covers(locate(trees, pin), places) }) {
				return fmt.Errorf("nothing is pinned at %s: `ballast pin` lists the pins", path)
			}
		}
		for _, path := range request.List() {
			if i := slices.IndexFunc(c.Pins, func(pin string) bool { return covers(locate(trees, pin), locate(trees, path)) }); i >= 0 {
				return fmt.Errorf("%s is pinned as part of %s: unpin that", path, c.Pins[i])
			}
		}
		return nil
	})
	if err != nil {
		return admin.None{}, err
	}
	for k, pass := range s.restartKeepers(affected) {
		err = errors.Join(err, s.await(ctx, func() bool { return k.walked >= pass }))
	}
	return admin.None{}, err
}

// covers reports whether there are inner places, and each lies in an outer one.
func covers(outer, inner []place) bool {
	return len(inner) > 0 && !slices.ContainsFunc(inner, func(p place) bool {
		return !slices.ContainsFunc(outer, func(other place) bool { return other.contains(p) })
	})
}

// Describe adds the pins to a status. It names no path, since status is served over TCP too.
func (s *Service) Describe(status *admin.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pinned := s.pinnedLocked(nil)
	for i := range status.Devices {
		status.Devices[i].PinnedBytes = pinned[status.Devices[i].Name]
	}
	var notes []string
	for device, k := range s.keepers {
		if excess := k.progress.ExcessBytes; excess > 0 {
			notes = append(notes, fmt.Sprintf("%s of the pinned files of %s do not fit: unpin some, or raise the cache.", size.Format(excess), device.Name()))
		}
		if k.trouble != nil {
			notes = append(notes, fmt.Sprintf("Some pinned files of %s cannot be loaded: the log says why.", device.Name()))
		}
	}
	if len(s.strays) > 0 {
		notes = append(notes, "Some pins are on none of the devices that are open: the log names them.")
	}
	slices.Sort(notes)
	status.Notes = append(status.Notes, notes...)
}
