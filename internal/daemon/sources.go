package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// sourceID is equal for all the ways to spell one source.
type sourceID struct {
	device, inode uint64
	remote        string
}

// identity is what a source was when it was looked at.
type identity struct {
	sourceID
	isDirectory bool
	footprint   topology.Footprint
}

// checkSources looks at new devices, and adds them to known. It leaves the others
// alone, since to stat a stalled source would block. try is the last check of each.
func checkSources(ctx context.Context, c config.Config, added []config.Device, known map[string]identity, try func(config.Device, identity) error) error {
	for _, dev := range added {
		var id identity
		others := maps.Clone(known)
		err := awaitNewSource(ctx, dev, func() (err error) {
			id, err = checkSource(c, dev, others, try)
			return err
		}, nil)
		if err == nil {
			known[dev.Name] = id
		} else if !dev.Optional || errors.As(err, new(mistake)) || ctx.Err() != nil {
			return fmt.Errorf("%s: %w", dev.Name, err)
		}
	}
	return nil
}

// mistake is an error in a device's settings, which waiting for an optional
// source would not mend.
type mistake struct{ error }

func checkSource(c config.Config, dev config.Device, others map[string]identity, try func(config.Device, identity) error) (id identity, err error) {
	if err = checkMountable(c, dev); err == nil {
		err = cmp.Or(checkShared(dev), checkTierOutside(c, dev))
	}
	if err == nil && dev.Model != "" {
		_, err = model.Parse(dev.Model)
	}
	if err != nil {
		return id, mistake{err}
	}
	if id, err = identify(dev); err != nil {
		return id, err
	}
	if dev.At != "" && !id.isDirectory {
		return id, mistake{fmt.Errorf("only a directory can have a mount of its own, and %s is not one: leave out at", dev.Source)}
	}
	if dev.InPlace && !id.isDirectory {
		return id, mistake{fmt.Errorf("only a directory can be served in place, and %s is not one: leave out inplace", dev.Source)}
	}
	for _, name := range slices.Sorted(maps.Keys(others)) {
		if err := checkOverlap(dev, id, name, others[name]); err != nil {
			return id, mistake{err}
		}
	}
	return id, try(dev, id)
}

func checkOverlap(dev config.Device, id identity, otherName string, other identity) error {
	switch {
	case id.sourceID == other.sourceID:
		return fmt.Errorf("%s and %s have the same source, %s, and two caches of it would disagree: give it once", otherName, dev.Name, dev.Source)
	case id.footprint.Overlaps(other.footprint):
		return fmt.Errorf("%s overlaps the source of %s, and two caches of the same bytes would disagree: serve only one of them", dev.Source, otherName)
	}
	return nil
}

func probeRemote(source string) error {
	const timeout = 20 * time.Second // as devices.Open has
	uri, err := nbdclient.ParseURI(source)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if _, err := nbdclient.Probe(ctx, uri); err != nil {
		return fmt.Errorf("cannot open %s: %w", source, err)
	}
	return nil
}

func identify(dev config.Device) (identity, error) {
	if name, attached := dev.HomeName(); attached {
		return identity{sourceID: sourceID{remote: "peer " + name}}, nil
	}
	if dev.IsURI() {
		id, err := identifyRemote(dev.Source)
		return identity{sourceID: id}, err
	}
	info, err := os.Stat(dev.Source)
	switch {
	case errors.Is(err, fs.ErrNotExist) && strings.HasPrefix(dev.Source, "~"):
		return identity{}, fmt.Errorf("%s does not exist: write the home directory out in full", dev.Source)
	case errors.Is(err, fs.ErrNotExist):
		return identity{}, fmt.Errorf("%s does not exist: check the path", dev.Source)
	case err != nil:
		return identity{}, fmt.Errorf("cannot reach %s: %w; check the path, and who may use it", dev.Source, errors.Unwrap(err))
	}
	stat := info.Sys().(*syscall.Stat_t)
	id := sourceID{device: stat.Dev, inode: stat.Ino}
	if info.Mode()&fs.ModeDevice != 0 {
		id = sourceID{device: stat.Rdev}
	}
	return identity{id, info.IsDir(), topology.Local().FootprintOf(dev.Source)}, nil
}

func identifyRemote(source string) (sourceID, error) {
	uri, err := nbdclient.ParseURI(source)
	if err != nil {
		return sourceID{}, mistake{err}
	}
	network, address, export := uri.Identity()
	if host, port, _ := net.SplitHostPort(address); network == "tcp" && strings.EqualFold(host, "localhost") {
		address = net.JoinHostPort("127.0.0.1", port)
	}
	return sourceID{remote: fmt.Sprintf("%s %q %q", network, address, export)}, nil
}

// isDiskSource finds the overlaps that no path shows, such as by a hard link.
func (d *Daemon) isDiskSource(file dir.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	id := sourceID{device: file.Device, inode: file.Inode}
	return slices.ContainsFunc(d.devices, func(dev *device) bool { return dev.path != nil && dev.path.id == id })
}
