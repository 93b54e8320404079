package bypath

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// A keeper rests for passInterval between passes, or walkShare times as long as
	// its walk took if that is more. It also rests for as long as it loaded, up to
	// longestRest, so that a file which keeps changing cannot take up its device.
	passInterval = 500 * time.Millisecond
	walkShare    = 50
	longestRest  = 10 * time.Second
)

// keeper keeps the pinned files of one device in the cache. It has a goroutine of
// its own, so a source that hangs holds up no other.
type keeper struct {
	service *Service
	device  Device
	// missing lists the pinned paths that the last walk did not find.
	missing []place

	// Guarded by Service.mu. Only the keeper changes files, so it reads that without.
	places []place
	files  map[ID]*pinnedFile
	cost   int64 // of files, and of those that the pass is about to add
	// asked counts restarts. walked and loaded are its value at the start of the last
	// pass that has released what is no longer pinned, and that has ended.
	asked, walked, loaded int
	interrupt             context.CancelFunc
	progress              admin.Progress
	trouble               error
}

type pinnedFile struct {
	pin          Pin // nil while none of it is pinned
	size, change int64
	cost         int64
	seen         bool
}

// startKeeper runs under the service's lock.
func startKeeper(s *Service, device Device) *keeper {
	k := &keeper{service: s, device: device, files: map[ID]*pinnedFile{}, interrupt: func() {}}
	go k.run()
	return k
}

// restart ends the pass or the rest that is under way. The caller holds the lock.
func (k *keeper) restart() {
	k.asked++
	k.progress = admin.Progress{Counting: true}
	k.interrupt()
}

func (k *keeper) locked(do func()) {
	k.service.mu.Lock()
	defer k.service.mu.Unlock()
	do()
}

func (k *keeper) run() {
	for over := false; !over && k.service.running.Err() == nil; {
		ctx, cancel := context.WithCancel(k.service.running)
		var places []place
		var asked int
		k.locked(func() { places, asked, k.interrupt = k.places, k.asked, cancel })
		rest := k.pass(ctx, places, asked)
		k.locked(func() {
			if over = len(places) == 0 && k.loaded == k.asked; over {
				delete(k.service.keepers, k.device)
			}
		})
		if !over {
			sleep(ctx, rest)
		}
		cancel()
	}
}

// candidate is a file that is new, has changed, or has lost pages.
type candidate struct {
	id           ID
	path         string
	size, change int64
}

// pass brings the pinned files up to date, and returns how long to rest.
func (k *keeper) pass(ctx context.Context, places []place, asked int) time.Duration {
	began := time.Now()
	budget := k.service.budget(k.service.host.Config())
	candidates, found, complete, trouble := k.walk(ctx, places, budget.memory)
	if ctx.Err() != nil {
		return 0
	}
	// A source that fails for a while must not cost its pinned pages.
	if complete || asked > k.walked {
		k.release(func(f *pinnedFile) bool { return !f.seen })
	}
	jobs := k.admit(candidates, budget, &found)
	var before admin.Progress
	k.locked(func() {
		if before = k.progress; k.asked == asked {
			k.progress = found
		}
		k.walked = asked
	})
	if found.ExcessBytes > 0 && before.ExcessBytes == 0 {
		k.service.log.Warn("some pinned files do not fit: unpin some, or raise the cache", "device", k.device.Name(),
			"pinned", size.Format(found.Bytes), "left-out", size.Format(found.ExcessBytes), "cache", size.Format(budget.memory))
	}
	rest := max(passInterval, walkShare*time.Since(began))

	began = time.Now()
	if len(jobs) > 0 {
		trouble = cmp.Or(k.load(ctx, places[0], jobs), trouble)
	}
	k.locked(func() {
		if ctx.Err() != nil {
			return
		}
		if trouble != nil && k.trouble == nil {
			k.service.log.Warn("cannot load all pinned files", "device", k.device.Name(), "error", trouble)
		}
		k.loaded, k.trouble, k.progress.Yielding = asked, trouble, false
	})
	return rest + min(time.Since(began), longestRest)
}

// walk marks the files that are still pinned, and lists those that need loading,
// as far as memory could hold them. complete is false if a source has failed.
func (k *keeper) walk(ctx context.Context, places []place, memory int64) (candidates []candidate, found admin.Progress, complete bool, trouble error) {
	for _, f := range k.files {
		f.seen = false
	}
	listed, complete := map[ID]bool{}, true
	visit := func(e *Entry) {
		c := candidate{e.ID(), e.Path, e.Size(), e.Stat.Ctime.Sec*int64(time.Second) + int64(e.Stat.Ctime.Nsec)}
		f := k.files[c.id]
		if listed[c.id] || f != nil && f.seen {
			return // It is a hard link.
		}
		found.Files, found.Bytes = found.Files+1, found.Bytes+c.size
		if f != nil {
			if f.seen = true; f.size == c.size && f.change == c.change && (c.size == 0 || f.pin != nil && f.pin.Intact()) {
				found.DoneBytes += c.size
				return
			}
		}
		if cost := k.device.Cost(c.size); f == nil && cost > memory {
			found.ExcessBytes += c.size
		} else {
			memory -= cost
			candidates, listed[c.id] = append(candidates, c), true
		}
	}
	wasMissing := k.missing
	k.missing = nil
	for _, p := range places {
		switch err := p.Walk(ctx, p.path, visit); {
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR):
			if k.missing = append(k.missing, p); !slices.Contains(wasMissing, p) {
				k.service.log.Warn("a pinned path does not exist, and is loaded once it does", "pin", p.show(p.path))
			}
		case err != nil:
			trouble, complete = cmp.Or(trouble, p.explain(err)), complete && errors.Is(err, fs.ErrPermission)
		}
	}
	return candidates, found, complete, trouble
}

// release unpins the files that choose picks.
func (k *keeper) release(choose func(*pinnedFile) bool) {
	for id, f := range k.files {
		if choose(f) {
			k.forget(id)
		}
	}
}

func (k *keeper) forget(id ID) {
	f := k.files[id]
	if f.pin != nil {
		f.pin.Release()
	}
	k.locked(func() {
		k.cost -= f.cost
		delete(k.files, id)
	})
}

// admit makes a job of each candidate that fits. Files that are pinned already
// keep their place, unless the budget has shrunk.
func (k *keeper) admit(candidates []candidate, budget budget, found *admin.Progress) (jobs []job) {
	room := func() int64 { return budget.room(k.device.Name(), k.service.pinnedLocked(k)) - k.cost }
	var excess int64
	k.locked(func() { excess = -room() })
	k.release(func(f *pinnedFile) bool {
		goes := excess > 0
		excess -= f.cost
		return goes
	})
	for _, c := range candidates {
		f, cost, fits := cmp.Or(k.files[c.id], new(pinnedFile)), k.device.Cost(c.size), false
		k.locked(func() {
			if fits = cost-f.cost <= room(); fits {
				k.cost, f.cost, k.files[c.id] = k.cost+cost-f.cost, cost, f
			}
		})
		switch {
		case !fits:
			found.ExcessBytes += c.size // A file that has outgrown the room keeps the part that it had.
		case c.size == 0:
			f.size, f.change = 0, c.change
		default:
			jobs = append(jobs, job{c.path, c.size, c.size, func(pin Pin) {
				if f.pin != nil {
					f.pin.Release() // The new pin came first, so no page was left unpinned.
				}
				f.pin, f.size, f.change = pin, c.size, c.change
			}})
		}
	}
	return jobs
}

func (k *keeper) load(ctx context.Context, at place, jobs []job) error {
	l := loader{Pacer: NewPacer(k.device), ctx: ctx, done: func(bytes int64, yielding bool) {
		k.locked(func() {
			if ctx.Err() == nil {
				k.progress.DoneBytes, k.progress.Yielding = k.progress.DoneBytes+bytes, yielding
			}
		})
	}}
	for _, j := range jobs {
		l.add(j)
	}
	return l.finish(at)
}
