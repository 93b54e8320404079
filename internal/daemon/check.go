package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"slices"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/storage/certdir"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/tier"
)

// bookkeepingPerPage is 3% of the default page.
const bookkeepingPerPage = 122

// Check finds what would keep a daemon from starting. It opens each source and
// socket for a moment. If the daemon that c describes is running already, Check
// leaves alone what that has open, and reports so. That daemon answers at c's admin
// address, or at one of the others, whose daemons read the same file as c.
func Check(ctx context.Context, c config.Config, others ...listen.Address) (running bool, err error) {
	if err := checkSettings(c); err != nil {
		return false, err
	}
	served, running := configOfRunning(ctx, c)
	for _, address := range others {
		if !running {
			served, err = admin.NewClient(cmp.Or(address, c.Admin), nil).Config(ctx)
			running = err == nil
		}
	}
	meter := newMeter(c.Latency, slog.New(slog.DiscardHandler))
	defer meter.stop()
	// A killed daemon's mount hides its source, until the next start clears it away.
	visible := slices.DeleteFunc(slices.Clone(c.Devices), func(dev config.Device) bool { return dev.InPlace && fuse.IsDead(dev.Source) })
	err = checkSources(ctx, c, visible, map[string]identity{}, func(dev config.Device, id identity) error {
		for _, held := range served.Devices {
			if heldID, err := identify(held); err == nil && heldID.sourceID == id.sourceID {
				return nil
			}
		}
		if point := dev.OwnMount(); point != "" {
			if err := fuse.CheckPoint(point, c.AllowOther); err != nil {
				return err
			}
		}
		if err := tryOpen(dev, id); err != nil || c.Latency != config.LatencyEBPF {
			return err
		}
		return meter.add(&device{config: dev, sourcePath: dev.Source})
	})
	if err != nil || running {
		return running, err
	}
	if c.Tier != "" {
		err = tier.CheckUnlocked(c.Tier)
	}
	return false, cmp.Or(err, tryEndpoints(c))
}

func checkBeforeStart(ctx context.Context, c config.Config) error {
	if err := checkSettings(c); err != nil {
		return err
	}
	return checkSources(ctx, c, c.Devices, map[string]identity{}, func(config.Device, identity) error { return nil })
}

func checkSettings(c config.Config) error {
	if err := cmp.Or(c.Check(), checkMemory(c), checkKey(c), checkTier(c), checkPins(c)); err != nil || c.TLSCertificates == "" {
		return err
	}
	_, err := certdir.Server(c.TLSCertificates)
	return err
}

// configOfRunning asks c's admin socket for its daemon's settings. That is the
// daemon that c describes if it has a way in that c has too, or both have none.
func configOfRunning(ctx context.Context, c config.Config) (served config.Config, running bool) {
	if c.Admin.Exposed() && c.TLSCertificates != "" {
		// It answers only those with a client's certificate.
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", string(c.Admin))
		if err != nil {
			return served, false
		}
		conn.Close()
		return c, true
	}
	served, err := admin.NewClient(c.Admin, nil).Config(ctx)
	if dir, err := os.Getwd(); err == nil {
		c = c.Clone()
		c.ResolvePaths(dir)
	}
	ours, theirs := [...]string{string(c.NBD), c.Mount, c.PeerListen}, [...]string{string(served.NBD), served.Mount, served.PeerListen}
	for i := range ours {
		if err == nil && (ours == theirs || ours[i] != "" && ours[i] == theirs[i]) {
			return served, true
		}
	}
	return config.Config{}, false
}

func tryOpen(dev config.Device, id identity) (err error) {
	var source io.Closer
	switch _, attached := dev.HomeName(); {
	case attached:
		return nil // only a member of the cluster can ask for it
	case dev.IsURI():
		return probeRemote(dev.Source)
	case id.isDirectory:
		source, err = os.Open(dev.Source)
	default:
		source, err = devices.Open(dev.Source, devices.Options{ReadOnly: dev.ReadOnly || dev.Shared})
	}
	if err != nil {
		return err
	}
	return source.Close()
}

func tryEndpoints(c config.Config) error {
	for _, address := range []listen.Address{c.NBD, c.Metrics, c.Admin, listen.Address(c.PeerListen)} {
		if address == "" {
			continue
		}
		listener, err := listen.Listen(address, 0o600)
		if admin.InSystemDirectory(address) && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)) {
			continue // the unit makes the directory, and runs as root
		} else if err != nil {
			return err
		}
		defer listener.Close()
	}
	if c.Mount == "" {
		return nil
	}
	return fuse.CheckPoint(c.Mount, c.AllowOther)
}

func checkMemory(c config.Config) error {
	limit, holder := size.MemoryLimit()
	if most := limit / int64(c.Page+bookkeepingPerPage) * int64(c.Page); int64(c.Cache) > most {
		return fmt.Errorf("a cache of %s and its bookkeeping do not fit in %s of %s: keep --cache well under %s",
			size.Format(int64(c.Cache)), holder, size.Format(limit), size.Format(most))
	}
	return nil
}
