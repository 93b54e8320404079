package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/daemon/config"
)

func bindServeFlags(flags *pflag.FlagSet, c *config.Config) {
	flags.Var(&c.Cache, "cache", "memory for pages")
	flags.Var(&c.Page, "page", "size of a page")
	flags.StringVar(&c.Policy, "policy", c.Policy, "`NAME` of the policy: "+strings.Join(policy.Names(), ", "))
	flags.IntVar(&c.Window, "window", c.Window, "pin `W`, the device reads in an epoch")
	flags.Float64Var(&c.Threshold, "threshold", c.Threshold, "pin `T`, the relative wait above which a partition grows")
	flags.IntVar(&c.Increment, "increment", c.Increment, "pin `I`, the pages by which a partition first grows")
	flags.StringVar(&c.Latency, "latency", c.Latency, "`SOURCE` of latencies: auto, ebpf or self")

	flags.StringVar(&c.Tier, "tier", c.Tier, "also keep clean pages in `DIR`, on a fast disk")
	flags.Var(&c.TierSize, "tier-size", "space for the tier")
	flags.Var(&c.TierWrites, "tier-writes", "most that the tier writes in 24 hours (default: its size, and at least 100GiB)")
	flags.StringArrayVar(&c.Pins, "pin", c.Pins, "keep the file or folder at `PATH` in memory; may be repeated")

	flags.Var(&c.NBD, "nbd", "serve NBD here")
	flags.StringVar(&c.Mount, "mount", c.Mount, "show the devices under `DIR`")
	flags.BoolVar(&c.AllowOther, "allow-other", c.AllowOther, "let other users into the mount, as the sources' modes allow")
	flags.Var(&c.Admin, "admin", "take commands here (default: a socket that this user's commands find)")
	flags.Var(&c.Metrics, "metrics", "serve /metrics and /healthz here")
	flags.Var(&c.SocketMode, "socket-mode", "permissions of the NBD and metrics Unix sockets")
	flags.StringVar(&c.TLSCertificates, "tls-certificates", c.TLSCertificates, "require TLS, with ca-cert.pem, server-cert.pem and server-key.pem in `DIR`")
	flags.BoolVar(&c.Insecure, "insecure", c.Insecure, "allow TCP beyond loopback without TLS")

	flags.StringVar(&c.PeerListen, "peer-listen", c.PeerListen, "meet peers at `HOST:PORT`")
	flags.StringSliceVar(&c.Join, "join", c.Join, "join the cluster through any of `HOST:PORT,...`")
	flags.StringVar(&c.Key, "key", c.Key, "the cluster's key `FILE`, from ballast keygen")
	flags.StringVar(&c.Coop, "coop", c.Coop, "`NAME` of the cooperation strategy: "+strings.Join(coop.LiveNames(), ", "))

	flags.StringVar(&c.LogFormat, "log-format", c.LogFormat, "`FORMAT` of the log: text or json")
	flags.TextVar(&c.LogLevel, "log-level", c.LogLevel, "least `LEVEL` to log: debug, info, warn or error")
}

// configSource keeps the command line, so that its flags can override the config
// file again at each reload.
type configSource struct {
	file    string
	flags   *pflag.FlagSet
	devices []string
	// forSteer selects the defaults and the checks of `steer`.
	forSteer bool
}

func (s configSource) load() (c config.Config, err error) {
	c, check := config.Default(), config.Config.Check
	if s.forSteer {
		c, check = config.DefaultForSteer(), config.Config.CheckForSteer
	}
	if s.file != "" {
		if c, err = c.Load(s.file); err != nil {
			return c, err
		}
	}
	if err := s.override(&c); err != nil {
		return c, err
	}
	c.FoldNames()
	if dir, err := os.Getwd(); err == nil {
		c.ResolvePins(dir)
	}
	added, err := parseDevices(s.devices)
	if err != nil {
		return c, err
	}
	c.Devices = append(c.Devices, added...)
	_, err = coop.ParseLive(c.Coop)
	switch err := cmp.Or(check(c), err); {
	case err == nil:
		return c, nil
	case s.file == "":
		return c, usageError{err}
	default:
		return c, fmt.Errorf("%s: %w", s.file, err)
	}
}

func (s configSource) override(c *config.Config) (err error) {
	bound := pflag.NewFlagSet("", pflag.ContinueOnError)
	bindServeFlags(bound, c)
	bindStateFlag(bound, c)
	s.flags.Visit(func(given *pflag.Flag) {
		target := bound.Lookup(given.Name)
		if list, ok := given.Value.(pflag.SliceValue); ok {
			err = errors.Join(err, target.Value.(pflag.SliceValue).Replace(list.GetSlice()))
		} else if target != nil {
			err = errors.Join(err, target.Value.Set(given.Value.String()))
		}
	})
	return err
}

// parseDevices parses NAME=SOURCE arguments. It makes their paths absolute,
// because status shows them and the daemon may have another working directory.
func parseDevices(args []string) ([]config.Device, error) {
	dir, dirErr := os.Getwd()
	devices := make([]config.Device, len(args))
	for i, arg := range args {
		var err error
		if devices[i], err = config.ParseDevice(arg); err != nil {
			return nil, usageError{err}
		}
		if dirErr == nil {
			devices[i].ResolvePaths(dir)
		}
	}
	return devices, nil
}
