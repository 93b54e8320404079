package scenario

import (
	"context"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// readTraffic fetches the daemon's count of its clients' requests, and keeps it
// counting until the next reading is due.
func (p *player) readTraffic(ctx context.Context) (map[string]traffic.ByOp, error) {
	request := admin.TrafficRequest{ForSeconds: (p.s.Sample + grace).Seconds()}
	for _, d := range p.s.Cache.Devices {
		request.Devices = append(request.Devices, d.Name)
	}
	return admin.WatchTraffic.Call(ctx, p.admin, request)
}

// followClients takes a reading at each change of phase within a sample, and at
// the sample's end, so that every request falls in one phase and one sample.
func (p *player) followClients(ctx context.Context, sample int) error {
	from, end := p.tally.endOf(sample-1), p.tally.endOf(sample)
	var times []time.Duration
	for _, span := range p.tally.spans {
		if from < span.Until && span.Until < end {
			times = append(times, span.Until)
		}
	}
	for _, until := range slices.Concat(times, []time.Duration{end}) {
		if !p.sleepUntil(ctx, until) || p.served == nil {
			continue
		}
		reading, err := p.readTraffic(ctx)
		if err != nil {
			return err
		}
		p.mu.Lock()
		for id, d := range p.s.Cache.Devices {
			p.tally.addServed(id, from, reading[d.Name].Since(p.served[d.Name]))
		}
		p.mu.Unlock()
		from, p.served = until, reading
	}
	return ctx.Err()
}
