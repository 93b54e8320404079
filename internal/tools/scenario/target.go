package scenario

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/daemon"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Target is a running daemon.
type Target struct {
	Admin *admin.Client
	// NBD is where loads go. It is needed only if the scenario has some.
	NBD listen.Address
	// Certificates is a directory for [certdir.Client], if the daemon uses TLS.
	Certificates string
}

// PlayOn plays a scenario on the user's own daemon, whose cache and devices
// stand in for the file's. It never writes to them.
func PlayOn(ctx context.Context, s *Scenario, target Target, progress Progress) (Run, error) {
	if slices.ContainsFunc(s.Loads, func(l Load) bool { return l.Writes }) {
		return Run{}, errors.New("a load with writes would destroy the daemon's data: remove writes, or give --live to use scratch devices")
	}
	return play(ctx, s, target, progress)
}

// Play plays a scenario in real time, on a daemon of its own over scratch files.
func Play(ctx context.Context, s *Scenario, policyName string, progress Progress) (_ Run, err error) {
	if err := s.checkSelfContained(); err != nil {
		return Run{}, err
	}
	dir, err := os.MkdirTemp("", "ballast")
	if err != nil {
		return Run{}, err
	}
	defer os.RemoveAll(dir)
	c := s.Cache.Clone()
	c.Policy, c.NBD, c.Admin = policyName, listen.Unix(filepath.Join(dir, "nbd")), listen.Unix(filepath.Join(dir, "admin"))
	for i := range c.Devices {
		path := filepath.Join(dir, fmt.Sprint(i))
		if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, s.extent(i))); err != nil {
			return Run{}, fmt.Errorf("cannot make a scratch file of %s (%w): set TMPDIR to a place that allows one", size.Format(s.extent(i)), err)
		}
		c.Devices[i].Source = path
	}
	d, err := daemon.Start(c, slog.New(slog.DiscardHandler))
	if err != nil {
		return Run{}, err
	}
	defer func() { err = errors.Join(err, d.Stop()) }()
	return play(ctx, s, Target{Admin: admin.NewClient(c.Admin, nil), NBD: c.NBD}, progress)
}

// dial connects to a device's export, which must hold extent bytes.
func (t Target) dial(ctx context.Context, name string, extent int64) (*nbdclient.Client, error) {
	if t.NBD == "" {
		return nil, errors.New("loads go over NBD, and the daemon's address for it is not known: give --nbd ADDR")
	}
	link, query := url.URL{Scheme: "nbd", Path: "/" + name}, url.Values{}
	if t.Certificates != "" {
		link.Scheme = "nbds"
		query.Set("tls-certificates", t.Certificates)
	}
	if path, ok := t.NBD.Path(); ok {
		link.Scheme += "+unix"
		query.Set("socket", path)
	} else {
		link.Host = string(t.NBD)
	}
	link.RawQuery = strings.ReplaceAll(query.Encode(), "+", "%20") // an NBD URI takes + as itself
	uri, err := nbdclient.ParseURI(link.String())
	if err != nil {
		return nil, err
	}
	client, err := nbdclient.Dial(ctx, uri)
	if err != nil {
		return nil, fmt.Errorf("cannot put a load on %s: %w", name, err)
	}
	if held := client.Info().Size; held < extent {
		client.Close()
		return nil, fmt.Errorf("%s holds %v, and its loads reach to %v: lower their size", name, size.Bytes(held), size.Bytes(extent))
	}
	return client, nil
}
