package sim

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	batchRequests = 2048
	// batchesAhead is how far reading may run ahead of the slowest run.
	batchesAhead = 8
)

// A runner is fed a whole trace, and then asked for the result.
type runner interface {
	feed([]trace.Request) error
	finish(context.Context) (Result, error)
}

func newRunner(cfg Config) (runner, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	cfg = cfg.withDefaults()
	if cfg.Policy == Belady {
		return &beladyRun{cfg: cfg}, nil
	}
	pool, err := policy.New(policy.Config{
		Name:           cfg.Policy,
		Frames:         int(cfg.CacheBytes / cfg.PageBytes),
		Seed:           cfg.Seed,
		Tuning:         cfg.Tuning,
		LiteralLottery: cfg.LiteralLottery,
	})
	if err != nil {
		return nil, err
	}
	return newEngine(cfg, pool)
}

// Run simulates one configuration on the calling goroutine.
func Run(ctx context.Context, cfg Config, source trace.Source) (Result, error) {
	r, err := newRunner(cfg)
	if err == nil {
		err = eachBatch(ctx, source, r.feed)
	}
	if err != nil {
		return Result{}, err
	}
	return r.finish(ctx)
}

// eachBatch reads source to its end. visit must not keep the batch.
func eachBatch(ctx context.Context, source trace.Source, visit func([]trace.Request) error) error {
	batch := make([]trace.Request, batchRequests)
	for ctx.Err() == nil {
		n, err := source.Read(batch)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = visit(batch[:n])
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// sharedBatch is a batch of requests that every run reads. It is reused once the
// last run is done with it.
type sharedBatch struct {
	requests []trace.Request
	users    atomic.Int32
}

// RunAll simulates every configuration side by side, reading the source once.
func RunAll(ctx context.Context, configs []Config, source trace.Source) ([]Result, error) {
	runners := make([]runner, len(configs))
	for i, cfg := range configs {
		var err error
		if runners[i], err = newRunner(cfg); err != nil {
			return nil, err
		}
	}
	free := make(chan *sharedBatch, batchesAhead)
	for range batchesAhead {
		free <- &sharedBatch{requests: make([]trace.Request, batchRequests)}
	}
	group, ctx := errgroup.WithContext(ctx)
	results := make([]Result, len(configs))
	inboxes := make([]chan *sharedBatch, len(configs))
	for i, r := range runners {
		inboxes[i] = make(chan *sharedBatch, batchesAhead)
		group.Go(func() (err error) {
			if err = consume(ctx, r, inboxes[i], free); err == nil {
				results[i], err = r.finish(ctx)
			}
			return err
		})
	}
	group.Go(func() error { return broadcast(ctx, source, inboxes, free) })
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return results, nil
}

// broadcast sends each batch to every inbox. It closes them only at the end of
// the source, so that no run mistakes an error for the end.
func broadcast(ctx context.Context, source trace.Source, inboxes []chan *sharedBatch, free chan *sharedBatch) error {
	for {
		var batch *sharedBatch
		select {
		case batch = <-free:
		case <-ctx.Done():
			return ctx.Err()
		}
		n, err := source.Read(batch.requests[:batchRequests])
		if errors.Is(err, io.EOF) {
			for _, inbox := range inboxes {
				close(inbox)
			}
			return nil
		}
		if err != nil {
			return err
		}
		batch.requests = batch.requests[:n]
		batch.users.Store(int32(len(inboxes)))
		for _, inbox := range inboxes {
			inbox <- batch
		}
		if len(inboxes) == 0 {
			free <- batch
		}
	}
}

func consume(ctx context.Context, r runner, inbox, free chan *sharedBatch) error {
	for {
		select {
		case batch, open := <-inbox:
			if !open {
				return nil
			}
			if err := r.feed(batch.requests); err != nil {
				return err
			}
			if batch.users.Add(-1) == 0 {
				free <- batch
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
