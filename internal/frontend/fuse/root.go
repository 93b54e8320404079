package fuse

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"
)

const (
	// rootTimeout can be long because the kernel is told when a source goes.
	rootTimeout = time.Hour
	// maxCloses bounds the threads that close one source's files, for which nobody waits.
	maxCloses = 64
	// maxCalls bounds the threads that wait for one source's names and attributes.
	maxCalls = 256
)

// source is an entry of the root.
type source struct {
	fs    *fileSystem
	name  string
	top   *node
	first fuse.Attr // as it was when added
	// One of these is set.
	folder *folder
	disk   *disk
	target string // of a symbolic link

	inFlight      *semaphore.Weighted // of bytes
	closes        chan struct{}
	calls         chan struct{} // for names and attributes
	space         lastSpace
	scanners      scanners
	chooseCaching atomic.Pointer[func() Caching]
	intercept     atomic.Pointer[Intercept]
	opens         atomic.Int64
	alive         context.Context
	end           context.CancelFunc
	gone          <-chan struct{} // alive.Done()
	once          sync.Once
}

func (fs *fileSystem) newSource(name string) *source {
	alive, end := context.WithCancel(context.Background())
	return &source{
		fs:       fs,
		name:     name,
		inFlight: semaphore.NewWeighted(maxInFlight),
		calls:    make(chan struct{}, maxCalls),
		closes:   make(chan struct{}, maxCloses),
		alive:    alive,
		end:      end,
		gone:     alive.Done(),
	}
}

// admit waits until the source may have another thread, and returns a function
// that gives it up. A request that waits here holds no thread.
func (s *source) admit() (leave func()) {
	s.calls <- struct{}{}
	return func() { <-s.calls }
}

func (s *source) isGone() bool {
	select {
	case <-s.gone:
		return true
	default:
		return false
	}
}

func (s *source) close() {
	s.once.Do(func() {
		s.end()
		if s.disk != nil {
			s.disk.close()
		}
	})
}

// collectMapped has the kernel send what programs have stored in mappings.
func (s *source) collectMapped() {
	for _, h := range s.fs.handles.all() {
		if h.writes && h.node.source == s && h.node.hasPages.Load() {
			s.fs.server.InodeNotify(h.node.id, 0, 0)
		}
	}
}

func (fs *fileSystem) add(s *source) (err error) {
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	s.top.source = s
	if _, err := s.top.attributes(&fuse.Caller{Owner: fs.users.self}, &s.first); err != nil {
		return fmt.Errorf("cannot look at %s: %w", s.name, err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.sources == nil {
		return fmt.Errorf("cannot add %s: the mount is closed", s.name)
	}
	if fs.sources[s.name] != nil {
		return fmt.Errorf("the mount has a %s already: choose another name", s.name)
	}
	s.top.id = fs.nodes.add(s.top)
	fs.sources[s.name], fs.modified = s, time.Now()
	return nil
}

func (fs *fileSystem) source(name string) *source {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	return fs.sources[name]
}

// Opens counts the files and directories of a source that are open.
func (m *Mount) Opens(name string) int {
	if s := m.fs.source(name); s != nil {
		return int(s.opens.Load())
	}
	return 0
}

// Remove takes a source out of the mount, if it is there. Its open files fail
// with ESTALE from then on. The device stays the caller's to close.
func (m *Mount) Remove(name string) {
	fs := m.fs
	s := fs.source(name)
	if s == nil {
		return
	}
	s.collectMapped()
	fs.mu.Lock()
	delete(fs.sources, name)
	fs.modified = time.Now()
	fs.mu.Unlock()
	s.close()
	fs.nodes.remove(s.top.id)
	fs.server.EntryNotify(fuse.FUSE_ROOT_ID, name)
}

// lookupSource never asks the source, since the kernel has the root locked. It
// gives old attributes that expire at once.
func (fs *fileSystem) lookupSource(name string, out *fuse.EntryOut) fuse.Status {
	s := fs.source(name)
	if s == nil {
		return fuse.ENOENT
	}
	out.NodeId, out.Attr = s.top.id, s.first
	out.SetEntryTimeout(rootTimeout)
	return fuse.OK
}

func (fs *fileSystem) rootAttributes(out *fuse.Attr) {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	*out = fuse.Attr{Ino: fuse.FUSE_ROOT_ID, Mode: unix.S_IFDIR | 0o555, Nlink: 2, Owner: fs.users.self}
	out.SetTimes(&fs.modified, &fs.modified, &fs.modified)
	for _, s := range fs.sources {
		if s.folder != nil {
			out.Nlink++
		}
	}
}

func (fs *fileSystem) rootEntries() []fuse.DirEntry {
	fs.mu.RLock()
	defer fs.mu.RUnlock()
	entries := []fuse.DirEntry{
		{Name: ".", Mode: unix.S_IFDIR, Ino: fuse.FUSE_ROOT_ID},
		{Name: "..", Mode: unix.S_IFDIR, Ino: fuse.FUSE_ROOT_ID},
	}
	for _, name := range slices.Sorted(maps.Keys(fs.sources)) {
		first := &fs.sources[name].first
		entries = append(entries, fuse.DirEntry{Name: name, Mode: first.Mode, Ino: first.Ino})
	}
	return entries
}

// inodeNumbers keeps apart the inode numbers of the file systems that the mount
// joins. Otherwise cp and tar would take different files for one.
type inodeNumbers struct {
	mu      sync.Mutex
	volumes map[fileSystemID]uint64
}

type fileSystemID struct {
	source string
	device uint64
}

func (numbers *inodeNumbers) of(s *source, device, inode uint64) uint64 {
	// This leaves the usual result exact in a float64, for JavaScript's sake.
	const inodeBits = 44
	numbers.mu.Lock()
	index, known := numbers.volumes[fileSystemID{s.name, device}]
	if !known {
		if numbers.volumes == nil {
			numbers.volumes = map[fileSystemID]uint64{}
		}
		if index = uint64(len(numbers.volumes)); !s.fs.inPlace { // In place, files keep their numbers.
			index++
		}
		numbers.volumes[fileSystemID{s.name, device}] = index
	}
	numbers.mu.Unlock()
	if inode>>inodeBits != 0 {
		return inode ^ index*0x9e3779b97f4a7c15
	}
	return index<<inodeBits | inode
}
