package fuse

import (
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// spaceTimeout is how long the root waits to hear of its sources' space. One that
// is slower counts with its last answer.
const spaceTimeout = time.Second

func (fs *fileSystem) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if !fs.inFolder(in.NodeId) {
		fs.rootSpace(out)
		return fuse.OK
	}
	return fs.inspect(in, func(r *reference) error {
		var space syscall.Statfs_t
		err := syscall.Fstatfs(r.fd, &space)
		out.FromStatfsT(&space)
		return err
	})
}

// lastSpace is what a folder's file system last said of its space.
type lastSpace struct {
	mu     sync.Mutex
	asking chan struct{} // closed by the answer
	asked  time.Time
	device uint64
	space  syscall.Statfs_t
}

// ask starts to ask, unless an earlier question still has no answer.
func (l *lastSpace) ask(directory *dir.Directory) (answered <-chan struct{}, deadline time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.asking == nil {
		l.asking, l.asked = make(chan struct{}), time.Now()
		go func() {
			var stat unix.Statx_t
			var space syscall.Statfs_t
			_ = directory.AtTop(func(top int) error { // A source that is absent has no space.
				if err := identify(top, "", &stat); err != nil {
					return err
				}
				return syscall.Fstatfs(top, &space)
			})
			l.mu.Lock()
			defer l.mu.Unlock()
			close(l.asking)
			l.asking, l.device, l.space = nil, dir.IDOf(&stat).Device, space
		}()
	}
	return l.asking, l.asked.Add(spaceTimeout)
}

// rootSpace adds up the folders' file systems, each once, and counts disks as full.
func (fs *fileSystem) rootSpace(out *fuse.StatfsOut) {
	const block = 4096
	*out = fuse.StatfsOut{Bsize: block, Frsize: block, NameLen: unix.NAME_MAX}
	fs.mu.RLock()
	sources := slices.Collect(maps.Values(fs.sources))
	fs.mu.RUnlock()
	var answers sync.WaitGroup
	for _, s := range sources {
		if s.disk != nil {
			out.Blocks += (s.first.Size + block - 1) / block
			out.Files++
		} else if s.folder != nil {
			answered, deadline := s.space.ask(s.folder.dir)
			answers.Go(func() {
				select {
				case <-answered:
				case <-time.After(time.Until(deadline)):
				}
			})
		}
	}
	answers.Wait()
	spaces := map[uint64]syscall.Statfs_t{}
	for _, s := range sources {
		s.space.mu.Lock()
		spaces[s.space.device] = s.space.space
		s.space.mu.Unlock()
	}
	for _, space := range spaces {
		unit := uint64(space.Frsize)
		out.Blocks += space.Blocks * unit / block
		out.Bfree += space.Bfree * unit / block
		out.Bavail += space.Bavail * unit / block
		out.Files += space.Files
		out.Ffree += space.Ffree
	}
}
