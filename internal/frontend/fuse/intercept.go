package fuse

import (
	"errors"
	"os"
	"path"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/shadow"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// Intercept counts one device's requests, and applies faults to them, as they
// arrive from the kernel.
type Intercept struct {
	Traffic *traffic.Meter
	Ledger  *shadow.Ledger // may be nil
	Faults  *inject.Injector
	// Health, if set, hears of calls about metadata. It hears of data below the cache.
	Health *health.Monitor
	// Ops are the operations that feel Faults here. The others may feel them
	// below the cache.
	Ops model.Ops
	// Classify, if set, sees every request in Ops, even while there is no fault. It
	// may correct the request, or keep it from the faults.
	Classify func(model.Request) (corrected model.Request, feels bool)
}

// SetIntercept applies to a device's requests from now on.
func (m *Mount) SetIntercept(name string, intercept Intercept) {
	if s := m.fs.source(name); s != nil {
		s.intercept.Store(&intercept)
	}
}

// A call is a request from the kernel, as far as an [Intercept] needs to know it.
type call struct {
	model.Request
	header      *fuse.InHeader
	interrupted <-chan struct{}
	// name is set if the call is about a name in the header's node.
	name string
	// A rename or a link has a second node, and perhaps a name in that.
	other     uint64
	otherName string
	// skipsCache marks a call that would feel no fault below, and so must feel them here.
	skipsCache bool
}

// around serves a call under its device's intercept. serve returns the bytes
// that it has transferred. With no fault and nobody counting, this costs a
// lookup of the node and three atomic loads.
func (w interceptor) around(c *call, serve func() (int, fuse.Status)) fuse.Status {
	var intercept *Intercept
	n := w.nodes.get(c.header.NodeId)
	if n != nil {
		intercept = n.source.intercept.Load()
	}
	if intercept == nil {
		_, code := serve()
		return code
	}
	began := intercept.Traffic.Begin()
	var moved int
	var code fuse.Status
	if model.MetadataOps.Has(c.Op) {
		call := intercept.Health.Begin()
		defer func() { endCall(call, c.Op, code) }()
	}
	if (intercept.Ops.Has(c.Op) || c.skipsCache) && (intercept.Classify != nil || intercept.Faults.Reaches(c.Op)) {
		moved, code = w.underFaults(intercept, n, c, serve)
	} else {
		moved, code = serve()
	}
	if code != retried {
		absent := c.Op == model.Stat && (code == fuse.ENOENT || code == fuse.ENOSYS)
		intercept.Traffic.End(began, c.Op, int64(moved), !code.Ok() && !absent)
	}
	return code
}

func endCall(call health.Call, op model.Op, code fuse.Status) {
	switch errno := unix.Errno(code); errno {
	case 0:
		call.End(op.String(), nil)
	case unix.ESTALE, unix.ENODEV, unix.EROFS, unix.EMFILE: // The mount gives these itself.
		call.Cancel()
	default:
		call.End(op.String(), errno)
	}
}

// retried is the answer that makes the kernel look a path up again and repeat the call.
const retried = fuse.Status(unix.ESTALE)

func (w interceptor) underFaults(intercept *Intercept, n *node, c *call, serve func() (int, fuse.Status)) (int, fuse.Status) {
	request, interrupted, thread := c.Request, c.interrupted, c.header.Pid
	request.Path = n.pathTo(c.name)
	if other := w.nodes.get(c.other); other != nil {
		request.NewPath = other.pathTo(c.otherName)
	}
	if c.Op == model.Stat && c.name != "" {
		request.Cached = n.source.folder.named(link{n, c.name}) != nil
	}
	if intercept.Classify != nil {
		var feels bool
		if request, feels = intercept.Classify(request); !feels {
			return serve()
		}
	}
	wait := func(done <-chan struct{}) bool { return await(done, interrupted, thread) }
	effect, err := intercept.Faults.Begin(&request, wait)
	if errors.Is(err, os.ErrClosed) { // The caller is being killed.
		return 0, fuse.EINTR
	} else if err != nil {
		return 0, status(err)
	}
	moved, code := serve()
	if c.Op == model.Read || c.Op == model.Write {
		effect.Moved = int64(moved)
	}
	if code != retried {
		effect.Finish(wait)
	}
	return moved, code
}

// pathTo returns the path of a name in n, or of n itself if name is empty. A file
// that has been removed has none.
func (n *node) pathTo(name string) string {
	f := n.source.folder
	if n == n.source.top {
		return path.Clean(name)
	}
	at := link{n, name}
	if name == "" {
		f.mu.Lock()
		if at = (link{}); len(n.names) > 0 {
			at = n.names[0].link
		}
		f.mu.Unlock()
	}
	if at.parent == nil {
		return ""
	}
	route, _, _ := f.route(at)
	return route
}
