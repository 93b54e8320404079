package steer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/printable"
)

// points returns each device's mount point, by name.
func (s *Steerer) points() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	points := map[string]string{}
	for _, d := range s.devices {
		points[d.config.Name] = d.point
	}
	return points
}

// locate finds the mount points of c's devices. It adds a device for each
// further file system under an overlay.
func (s *Steerer) locate(c *config.Config, mounted []topology.FileSystem) (map[string]string, error) {
	if s.everything {
		return discover(c, mounted), nil
	}
	points, owners := s.points(), map[uint32]string{}
	for _, d := range c.Devices {
		if points[d.Name] != "" {
			continue
		}
		found, err := mountPointsUnder(d.Source)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%s: there is no %s: give a path on the file system to steer", d.Name, d.Source)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", d.Name, err)
		}
		found = slices.DeleteFunc(found, func(point string) bool { return mountedAt(point, mounted).Mounts == nil })
		if len(found) == 0 {
			return nil, fmt.Errorf("%s: %s is on neither a disk nor a network file system, so it has no page cache to steer: 'ballast devices' lists those there are", d.Name, d.Source)
		}
		points[d.Name] = found[0]
		for _, point := range found[1:] {
			layer := config.Device{Name: unusedName(c, d.Name), Source: point, Weight: d.Weight}
			c.Devices, points[layer.Name] = append(c.Devices, layer), point
		}
	}
	for _, d := range c.Devices {
		f := mountedAt(points[d.Name], mounted)
		if other, taken := owners[f.Number]; taken && f.Mounts != nil {
			return nil, fmt.Errorf("%s and %s are on one file system, mounted at %s, and steer takes each as a whole: keep one", other, d.Name, f.Mounts[0])
		}
		owners[f.Number] = d.Name
	}
	return points, nil
}

// mountPointsUnder gives up on a path that hangs, which would hold up every
// later change.
func mountPointsUnder(path string) ([]string, error) {
	const timeout = 5 * time.Second
	var points []string
	done := make(chan error, 1)
	go func() {
		var err error
		points, err = topology.Local().MountPointsUnder(path)
		done <- err
	}()
	select {
	case err := <-done:
		return points, err
	case <-time.After(timeout):
		return nil, fmt.Errorf("%s has not answered in %v: check its server, or give its mount point", path, timeout)
	}
}

// discover makes c's devices one for each file system, named after its mount
// point. Those that c has already keep their names and options.
func discover(c *config.Config, mounted []topology.FileSystem) map[string]string {
	c.Devices = slices.DeleteFunc(c.Devices, func(d config.Device) bool { return mountedAt(d.Source, mounted).Mounts == nil })
	for _, f := range mounted {
		known := slices.ContainsFunc(c.Devices, func(d config.Device) bool { return slices.Contains(f.Mounts, d.Source) })
		// Packaged programs come as dozens of small images, which are left to the kernel.
		if known || f.Type == "squashfs" || len(c.Devices) == config.MaxDevices {
			continue
		}
		c.Devices = append(c.Devices, config.Device{Name: unusedName(c, nameFor(f.Mounts[0])), Source: f.Mounts[0]})
	}
	points := map[string]string{}
	for _, d := range c.Devices {
		points[d.Name] = d.Source
	}
	return points
}

// nameFor turns /srv/media into srv-media.
func nameFor(path string) string {
	const longest = 200
	name := strings.ReplaceAll(strings.Trim(printable.Line(path), "/"), "/", "-")
	return cmp.Or(strings.ToValidUTF8(name[max(0, len(name)-longest):], ""), "root")
}

func unusedName(c *config.Config, base string) string {
	name := base
	for n := 2; c.Device(name) != nil; n++ {
		name = fmt.Sprintf("%s-%d", base, n)
	}
	return name
}

// mountedAt returns the file system that shows at a mount point.
func mountedAt(point string, mounted []topology.FileSystem) topology.FileSystem {
	for _, f := range mounted {
		if slices.Contains(f.Mounts, point) {
			return f
		}
	}
	return topology.FileSystem{}
}
