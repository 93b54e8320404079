// Package inject makes live requests slow, stuck or failed, as package model's
// rules and devices say. Package model decides; this one has the clock and waits.
package inject

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// MaxRules bounds the faults that one device has at once.
const MaxRules = 64

// Wait blocks until done is closed. It reports false if the request was
// abandoned first, because its device was closed or its caller was killed.
type Wait func(done <-chan struct{}) bool

// Injector holds the faults of one device. A request that it fails never reaches
// the source, so stored data stays whole. It is safe for concurrent use.
//
// The zero Injector has no fault, and then costs a request one atomic load.
type Injector struct {
	current  atomic.Pointer[ruleSet] // nil with no fault
	changing sync.Mutex
	affected [model.NumOps]atomic.Int64
}

// A ruleSet never changes once it is current.
type ruleSet struct {
	rules        []*liveRule
	reach, named model.Ops
}

// Active is a rule in force.
type Active struct {
	model.Rule
	// Until is zero if the rule lasts until it is cleared.
	Until time.Time
}

type liveRule struct {
	Active
	since time.Time
	life  context.Context // ends with the rule
	end   context.CancelFunc

	mu   sync.Mutex
	dice *model.Dice
}

// Set starts a rule in place of those that have the same scope, which a
// harmless rule only removes. It ends by itself after length, unless that is
// zero. Equal seeds give equal runs of failures and jitter.
func (in *Injector) Set(rule model.Rule, seed uint64, length time.Duration) error {
	return in.start(rule, seed, length, func(old *liveRule) bool { return old.Equal(rule.Scope) })
}

// Add is Set, but leaves every other rule in force.
func (in *Injector) Add(rule model.Rule, seed uint64, length time.Duration) error {
	return in.start(rule, seed, length, func(*liveRule) bool { return false })
}

// Clear ends every fault, and lets go of the requests that they hold.
func (in *Injector) Clear() {
	_ = in.replace(func(*liveRule) bool { return true }, nil) // only adding can fail
}

func (in *Injector) start(rule model.Rule, seed uint64, length time.Duration, replaces func(*liveRule) bool) error {
	switch err := rule.Check(); {
	case err != nil:
		return err
	case length < 0:
		return fmt.Errorf("a fault cannot last %v: give a positive time, or none", length)
	case rule.Harmless():
		return in.replace(replaces, nil)
	}
	r := &liveRule{Active: Active{Rule: rule}, since: time.Now(), dice: rule.NewDice(seed)}
	r.life, r.end = context.WithCancel(context.Background())
	if length > 0 {
		r.Until = r.since.Add(length)
	}
	err := in.replace(replaces, r)
	if err == nil && length > 0 {
		timer := time.AfterFunc(length, func() { _ = in.replace(func(old *liveRule) bool { return old == r }, nil) })
		context.AfterFunc(r.life, func() { timer.Stop() })
	}
	return err
}

// replace ends some rules and starts another, which may be nil, in one step.
func (in *Injector) replace(ends func(*liveRule) bool, added *liveRule) error {
	in.changing.Lock()
	defer in.changing.Unlock()
	old, next := in.rules(), new(ruleSet)
	if next.rules = slices.DeleteFunc(slices.Clone(old), ends); added != nil {
		next.rules = append(next.rules, added)
	}
	for _, r := range next.rules {
		next.reach, next.named = next.reach|r.Reach(), next.named|r.Ops
	}
	switch {
	case len(next.rules) > MaxRules:
		return fmt.Errorf("a device has at most %d faults at once: clear some", MaxRules)
	case len(next.rules) == 0:
		next = nil
	}
	// The requests that an old rule lets go must find the new set in place.
	in.current.Store(next)
	for _, r := range old {
		if ends(r) {
			r.end()
		}
	}
	return nil
}

func (in *Injector) rules() []*liveRule {
	if set := in.current.Load(); set != nil {
		return set.rules
	}
	return nil
}

// Active lists the rules in force, oldest first.
func (in *Injector) Active() (list []Active) {
	for _, r := range in.rules() {
		list = append(list, r.Active)
	}
	return list
}

// Reaches reports whether any rule can apply to op.
func (in *Injector) Reaches(op model.Op) bool {
	set := in.current.Load()
	return set != nil && set.reach.Has(op)
}

// Names reports whether any rule names op, and so applies to cached calls too.
func (in *Injector) Names(op model.Op) bool {
	set := in.current.Load()
	return set != nil && set.named.Has(op)
}

// Affected counts the requests of one kind that a fault has applied to.
func (in *Injector) Affected(op model.Op) int64 { return in.affected[op].Load() }

// Effect is what the faults have in store for a request that they let through.
// The zero Effect does nothing.
type Effect struct {
	hits  []hit
	began time.Time
	// Moved is the request's. The caller corrects it if fewer bytes were transferred.
	Moved int64
}

// A hit is one rule's part of an [Effect].
type hit struct {
	rule *liveRule
	draw model.Draw
}

// Begin holds a request for as long as it is stalled, and then either fails it
// or lets it through. The caller serves it and calls [Effect.Finish]. A request
// that is abandoned fails with [os.ErrClosed].
func (in *Injector) Begin(request *model.Request, wait Wait) (Effect, error) {
	effect, stalled := Effect{Moved: request.Moved}, []*liveRule(nil)
	defer func() {
		if len(effect.hits)+len(stalled) > 0 {
			in.affected[request.Op].Add(1)
		}
	}()
	for rules := in.rules(); len(rules) > 0; {
		r := rules[0]
		if rules = rules[1:]; !r.Covers(request) || slices.Contains(stalled, r) {
			continue
		}
		age := time.Since(r.since)
		r.mu.Lock()
		draw := r.dice.Roll(age)
		r.mu.Unlock()
		if draw.Strength == 0 {
			continue
		}
		if r.Stall {
			if stalled = append(stalled, r); !r.hold(age, wait) {
				return Effect{}, os.ErrClosed
			}
			// The faults may have changed meanwhile.
			effect.hits, rules = nil, in.rules()
			continue
		}
		if effect.hits = append(effect.hits, hit{r, draw}); draw.Fails {
			return Effect{}, fmt.Errorf("injected fault: %w", cmp.Or(r.Errno, syscall.EIO))
		}
	}
	if len(effect.hits) > 0 {
		effect.began = time.Now()
	}
	return effect, nil
}

// hold waits until a stall ends or pauses, and reports false if the request is
// abandoned first.
func (r *liveRule) hold(age time.Duration, wait Wait) bool {
	if pause := r.NextPause(age); pause > 0 {
		return sleepUntil(r.life, r.since.Add(pause), wait)
	}
	return wait(r.life.Done())
}

// takeSlowdown removes the slowdown from the effect and returns it, for a
// modelled device, which applies it to its own service time.
func (e Effect) takeSlowdown() float64 {
	slow := 1.0
	for i := range e.hits {
		slow *= e.hits[i].draw.Slow
		e.hits[i].draw.Slow = 1
	}
	return slow
}

// Finish delays a request that has been served, until it has taken as long as
// the faults say. A fault that ends cuts its own delay short.
func (e Effect) Finish(wait Wait) {
	if len(e.hits) == 0 {
		return
	}
	took := time.Since(e.began)
	for _, h := range e.hits {
		r := h.rule
		r.mu.Lock()
		total := r.dice.Stretch(h.draw, e.began.Sub(r.since), took, e.Moved)
		r.mu.Unlock()
		if !sleepUntil(r.life, e.began.Add(total), wait) {
			return
		}
		took = min(total, time.Since(e.began))
	}
}
