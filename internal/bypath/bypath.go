// Package bypath carries out the commands that name files and folders: files,
// warm, pin, unpin and drop. `serve` and `steer` share it, and each supplies a
// [Host] for its own kind of cache.
//
// The pins are a list in the daemon's settings. For each device that has some, a
// keeper walks the pinned paths again and again, and loads whatever is new,
// changed or lost. So a change on the source is found as one through the mount is.
package bypath

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net/http"
	"sync"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
)

// Host is a daemon. Only Change may wait for a source.
type Host interface {
	// Trees lists the devices that can be reached now.
	Trees() []Tree
	// Memory returns the bytes that the cache would have under some settings.
	Memory(config.Config) int64
	Config() config.Config
	Change(func(*config.Config) error) error
}

// Tree is a device with the absolute paths that lead to its top. Listings use the first.
type Tree struct {
	Device
	Tops []string
}

// Device is a tree of cached files. Its paths are relative to its top, which is
// ".". Two values are equal if they are the same opening of the same source.
type Device interface {
	Name() string
	// Walk visits the regular files at or below a path. See the function [Walk].
	Walk(ctx context.Context, path string, visit func(*Entry)) error
	// Describe fills in what the cache has of a file that Walk is visiting.
	Describe(*Entry, *admin.File)
	// Known visits the files that the daemon has seen in use, without a walk of the
	// whole device. It fills in each one's description, with a relative path.
	// The entry is nil if the device finds its files without a walk.
	Known(ctx context.Context, visit func(*Entry, admin.File)) error
	Open(path string) (File, error)
	// Drop forgets the pages of the files at or below a path, or that were there.
	Drop(ctx context.Context, path string) error
	// Cost returns what a pinned file of so many bytes counts as, which is never 0.
	Cost(bytes int64) int64
	// WarmTier makes a tier below the memory take what is loaded, until end is
	// called. It returns how many bytes that has room for.
	WarmTier() (room int64, end func())
	// OthersReads rises when anyone but this package reads from the source.
	OthersReads() int64
}

// File is an open file of a [Device].
type File interface {
	// Load reads a range into the cache. The range may run past the file's end.
	Load(off, length int64) error
	// Pin keeps the first length bytes from being evicted, once they are loaded.
	Pin(length int64) (Pin, error)
	Close()
}

// Pin outlives its [File], and holds no descriptor. Its methods never wait for a source.
type Pin interface {
	// Intact reports whether all of its bytes are cached.
	Intact() bool
	Release()
}

// Service runs the commands for one daemon. It is safe for concurrent use.
type Service struct {
	host    Host
	log     *slog.Logger
	running context.Context

	// refreshing keeps an older list of pins from replacing a newer one.
	refreshing sync.Mutex

	// mu is never held across I/O or a call of the host.
	mu      sync.Mutex
	keepers map[Device]*keeper
	// strays are the pins that lie on no device now.
	strays []string
	// warming is the memory that each device's running warms hold.
	warming map[string]int64
}

// New returns a service that works until running ends.
func New(running context.Context, host Host, log *slog.Logger) *Service {
	return &Service{host: host, log: log, running: running, keepers: map[Device]*keeper{}, warming: map[string]int64{}}
}

// Handle serves the admin routes.
func (s *Service) Handle(mux *http.ServeMux) {
	admin.ListFiles.Handle(mux, s.list)
	admin.Warm.Handle(mux, s.warm)
	admin.Pin.Handle(mux, s.pin)
	admin.Unpin.Handle(mux, s.unpin)
	admin.DropPaths.Handle(mux, s.drop)
}

func (s *Service) drop(ctx context.Context, request admin.Paths) (admin.None, error) {
	places, err := s.locateAll(request.List())
	for _, p := range places {
		// A path that is gone has been dropped as far as it can be.
		if failure := p.Drop(ctx, p.path); !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, p.explain(failure))
		}
	}
	return admin.None{}, err
}
