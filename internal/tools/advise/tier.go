package advise

import (
	"context"
	"errors"
	"io"
	"math/bits"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/trace"
	"github.com/ballastcache/ballast/internal/volume/tier"
)

const (
	// A synthetic trace is long enough to settle a tier this many times as large as
	// the cache that it is scaled for.
	tierOverSynthetic = 4
	// spreadSample is about how many blocks measureSpread looks at.
	spreadSample = 1 << 16
	// tierSlack allows for the space that a tier keeps free.
	tierSlack     = 1.25
	tierDirectory = "/var/cache/ballast"
)

// measureSpread finds what scattered pages cost in a tier, which stores whole blocks.
func (w *workload) measureSpread(ctx context.Context) error {
	_, blockBytes, err := tier.Shape(tier.MinSize, w.page)
	if err != nil {
		return err
	}
	w.tierBlock = blockBytes
	perBlock, oneIn := blockBytes/w.page, uint64(1+w.summary.WorkingSetPages/spreadSample)
	used := map[uint64]uint64{} // a bit for each page of a block
	err = w.input.Replay(true, func(source trace.Source) error {
		for batch := make([]trace.Request, 1024); ctx.Err() == nil; {
			n, err := source.Read(batch)
			if err != nil {
				return err
			}
			for _, r := range batch[:n] {
				object := policy.Key(r.Object, int64(r.Device))
				for page := r.Offset / w.page; page*w.page < r.Offset+r.Length; page++ {
					if block := policy.Key(object, page/perBlock); block%oneIn == 0 {
						used[block] |= 1 << (page % perBlock)
					}
				}
			}
		}
		return ctx.Err()
	})
	if !errors.Is(err, io.EOF) {
		return err
	}
	pages := 0
	for _, set := range used {
		pages += bits.OnesCount64(set)
	}
	w.spread = max(1, float64(int64(len(used))*perBlock)/float64(max(pages, 1)))
	return nil
}

// usefulTier returns how many of the workload's pages a tier could hold. As for
// the cache, room far beyond the working set is left out.
func (w *workload) usefulTier(t *sim.Tier) int64 {
	return min(int64(float64(t.CapacityBytes/w.page)/w.spread), roundUp(3*w.summary.WorkingSetPages))
}

func (w *workload) pagesInTier(hosts []sim.Config) (most int64) {
	for _, host := range hosts {
		if host.Tier != nil {
			most = max(most, w.usefulTier(host.Tier))
		}
	}
	return most
}

func (w *workload) canReplayTier(pages int64) bool {
	blocks := float64(pages*w.page) * w.spread / float64(w.tierBlock)
	return blocks <= maxReplayPages && w.warms(pages)
}

// fitTier sizes a tier for a replay, or for a synthetic trace if that is not nil.
// Such a trace has no neighbouring pages, so there each page is a block, and the
// tier is smaller by the spread.
func (w *workload) fitTier(t *sim.Tier, synthetic *syntheticTrace) *sim.Tier {
	if t == nil {
		return nil
	}
	fitted, useful := *t, float64(w.usefulTier(t)*w.page)
	if synthetic != nil {
		fitted.CapacityBytes, fitted.BlockBytes = int64(useful*synthetic.scale), synthetic.page
	} else {
		fitted.CapacityBytes = int64(useful * w.spread)
	}
	fitted.CapacityBytes = max(fitted.CapacityBytes, fitted.BlockBytes)
	return &fitted
}

// tierToCompare returns the tier that the user offers, or else one on an SSD that
// would hold all that is read again, with its size on the disk.
func (w *workload) tierToCompare() (_ *sim.Tier, bytes int64, err error) {
	if w.Tier != nil {
		return w.Tier, w.TierBytes, nil
	}
	reused := float64(sum(w.split(3*w.summary.WorkingSetPages))) * w.spread
	bytes = min(max(roundUp(int64(reused*tierSlack))*w.page, tier.MinSize), tier.MaxSize)
	t := &sim.Tier{Model: model.SSD()}
	t.CapacityBytes, t.BlockBytes, err = tier.Shape(bytes, w.page)
	return t, bytes, err
}
