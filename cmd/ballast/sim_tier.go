package main

import (
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/tier"
)

// tierFlags describes a modelled tier, for sim and advise.
type tierFlags struct {
	flags *pflag.FlagSet
	size  size.Bytes
	model string
}

func (f *tierFlags) declare(flags *pflag.FlagSet, sizeUsage string) {
	f.flags = flags
	flags.Var(&f.size, "tier-size", sizeUsage)
	flags.StringVar(&f.model, "tier-device", "ssd", "the `MODEL` of the tier's disk")
}

// parse returns nil for a size of 0.
func (f *tierFlags) parse(pageBytes int64) (_ *sim.Tier, err error) {
	if f.size == 0 && f.flags.Changed("tier-device") {
		return nil, errors.New("--tier-device describes a tier: give --tier-size too")
	} else if f.size == 0 {
		return nil, nil
	}
	t := new(sim.Tier)
	if t.Model, err = model.Parse(f.model); err != nil {
		return nil, fmt.Errorf("--tier-device: %w", err)
	}
	t.CapacityBytes, t.BlockBytes, err = tier.Shape(int64(f.size), pageBytes)
	return t, err
}
