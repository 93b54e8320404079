package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/certdir"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/text/size"
)

// bookkeepingPerPage is 3% of the default page.
const bookkeepingPerPage = 122

// Check finds what would keep a daemon from starting. It claims no source and
// no socket, so it works beside the daemon that has them.
func Check(c config.Config) error {
	if err := cmp.Or(c.Check(), checkMemory(c), checkKey(c)); err != nil {
		return err
	}
	if c.TLSCertificates != "" {
		if _, err := certdir.Server(c.TLSCertificates); err != nil {
			return err
		}
	}
	return checkSources(c, func(config.Device) bool { return true }, map[sourceID]string{})
}

func checkMemory(c config.Config) error {
	limit, holder := uint64(math.MaxInt64), ""
	if ram, err := memlimit.FromSystem(); err == nil {
		limit, holder = ram, "this host's memory"
	}
	if granted, err := memlimit.FromCgroup(); err == nil && granted < limit {
		limit, holder = granted, "this cgroup's memory limit"
	}
	if most := int64(limit) / int64(c.Page+bookkeepingPerPage) * int64(c.Page); int64(c.Cache) > most {
		return fmt.Errorf("a cache of %s and its bookkeeping do not fit in %s of %s: keep --cache well under %s",
			size.Format(int64(c.Cache)), holder, size.Format(int64(limit)), size.Format(most))
	}
	return nil
}

// sourceID is equal for all the ways to spell one source.
type sourceID struct {
	device, inode uint64
	remote        string
}

// checkSources looks at the devices that are new, and adds them to known. It
// leaves the others alone, since to stat a stalled source would block.
func checkSources(c config.Config, isNew func(config.Device) bool, known map[sourceID]string) error {
	for _, dev := range c.Devices {
		if !isNew(dev) {
			continue
		}
		if err := checkMountable(c, dev); err != nil {
			return fmt.Errorf("%s: %w", dev.Name, err)
		}
		id, err := identify(dev)
		err = cmp.Or(err, checkShared(dev))
		if err == nil && dev.Model != "" {
			_, err = model.Parse(dev.Model)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", dev.Name, err)
		}
		if other, taken := known[id]; taken {
			return fmt.Errorf("%s and %s have the same source, %s, and two caches of it would disagree: give it once", other, dev.Name, dev.Source)
		}
		known[id] = dev.Name
	}
	return nil
}

func identify(dev config.Device) (sourceID, error) {
	if name, attached := dev.HomeName(); attached {
		return sourceID{remote: "peer " + name}, nil
	}
	if dev.IsURI() {
		return identifyRemote(dev.Source)
	}
	info, err := os.Stat(dev.Source)
	switch {
	case errors.Is(err, fs.ErrNotExist) && strings.HasPrefix(dev.Source, "~"):
		return sourceID{}, fmt.Errorf("%s does not exist: write the home directory out in full", dev.Source)
	case errors.Is(err, fs.ErrNotExist):
		return sourceID{}, fmt.Errorf("%s does not exist: check the path", dev.Source)
	case err != nil:
		return sourceID{}, fmt.Errorf("cannot reach %s: %w; check the path, and who may use it", dev.Source, errors.Unwrap(err))
	}
	stat := info.Sys().(*syscall.Stat_t)
	if info.Mode()&fs.ModeDevice != 0 {
		return sourceID{device: stat.Rdev}, nil
	}
	return sourceID{device: stat.Dev, inode: stat.Ino}, nil
}

func identifyRemote(source string) (sourceID, error) {
	uri, err := nbdclient.ParseURI(source)
	if err != nil {
		return sourceID{}, err
	}
	network, address, export := uri.Identity()
	if host, port, _ := net.SplitHostPort(address); network == "tcp" && strings.EqualFold(host, "localhost") {
		address = net.JoinHostPort("127.0.0.1", port)
	}
	return sourceID{remote: fmt.Sprintf("%s %q %q", network, address, export)}, nil
}
