package session

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/handover"
)

// A session can pause between requests, and go on in another process that has the
// same descriptor. Requests wait in the kernel meanwhile.

const (
	// Postponed is the answer with which a request that may wait for ever, such as
	// for a lock, makes way for a pause. It gets no reply, and is served again later.
	Postponed = fuse.Status(unix.ERESTART)

	quietInterval = 200 * time.Microsecond
	// firstTry is how long the first try at a pause lasts. Each next one lasts twice as long.
	firstTry = 20 * time.Millisecond
)

// gate keeps workers from reading requests.
type gate struct {
	closed atomic.Pointer[chan struct{}] // nil while it is open; the channel ends the wait
	// inside counts the workers that are reading or answering a request.
	inside atomic.Int32

	mu        sync.Mutex
	closing   chan struct{} // closed while the gate is
	postponed [][]byte
}

func (g *gate) enter() {
	for g.inside.Add(1); ; g.inside.Add(1) {
		opened := g.closed.Load()
		if opened == nil {
			return
		}
		g.inside.Add(-1)
		<-*opened
	}
}

func (g *gate) leave() { g.inside.Add(-1) }

// postpone serves a request again at once if the pause has been given up meanwhile.
func (s *Session) postpone(request []byte) {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	s.gate.postponed = append(s.gate.postponed, bytes.Clone(request))
	if s.gate.closed.Load() == nil {
		s.answerPostponed()
	}
}

// Pausing is closed once a request that only waits should answer [Postponed].
func (s *Session) Pausing() <-chan struct{} {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	return s.gate.closingLocked()
}

func (g *gate) closingLocked() chan struct{} {
	if g.closing == nil {
		g.closing = make(chan struct{})
	}
	return g.closing
}

// Pause returns nil once no request is being read or answered. Otherwise the
// session goes on.
func (s *Session) Pause(ctx context.Context) error {
	// A request may need a later one to end, as when it has the kernel write out a
	// mapping. So each try that fails lets requests through for a moment.
	for limit := firstTry; ctx.Err() == nil; limit *= 2 {
		if s.tryPause(ctx, limit) {
			return nil
		}
		s.Resume()
		time.Sleep(limit / 10)
	}
	return errors.New("a request to the mount does not end: its source may be stuck")
}

func (s *Session) tryPause(ctx context.Context, limit time.Duration) bool {
	s.gate.closed.Store(new(make(chan struct{})))
	s.gate.mu.Lock()
	close(s.gate.closingLocked())
	s.gate.mu.Unlock()
	// A worker that sleeps in the kernel reads again after a signal, and then gets EAGAIN.
	_ = s.control(func(fd int) error { return unix.SetNonblock(fd, true) })
	defer func() { _ = s.control(func(fd int) error { return unix.SetNonblock(fd, false) }) }()
	signalThreads()
	for began := time.Now(); s.gate.inside.Load() > 0; time.Sleep(quietInterval) {
		if time.Since(began) > limit || ctx.Err() != nil {
			return false
		}
	}
	return true
}

// signalThreads sends the signal with which the Go runtime preempts a goroutine,
// and which does no harm at any time.
func signalThreads() {
	threads, _ := os.ReadDir("/proc/self/task") // Without it, the pause times out.
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = unix.Tgkill(os.Getpid(), id, unix.SIGURG) // The thread may have ended.
		}
	}
}

// Resume undoes Pause.
func (s *Session) Resume() {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	if opened := s.gate.closed.Swap(nil); opened != nil {
		s.gate.closing = nil
		close(*opened)
	}
	s.answerPostponed()
}

// answerPostponed runs under gate.mu.
func (s *Session) answerPostponed() {
	for _, request := range s.gate.postponed {
		s.gate.inside.Add(1)
		go s.answerAgain(request)
	}
	s.gate.postponed = nil
}

func (s *Session) answerAgain(request []byte) {
	defer s.gate.leave()
	const room = 4096 // The reply to such a request is only a header.
	_ = s.control(func(fd int) error { return s.answer(fd, request, &buffers{outputs: [1][]byte{make([]byte, room)}}) })
}

// Offer is what another process needs to adopt a session.
type Offer struct {
	Device handover.FD
	// Init is the kernel's first request, which has its settings.
	Init     []byte
	MaxWrite int
}

// Offer may be called while the session serves.
func (s *Session) Offer(files *handover.Files) Offer {
	return Offer{files.AddConn(s.device), s.init, s.maxWrite}
}

// Postponed returns the requests of a paused session that have had no reply.
func (s *Session) Postponed() [][]byte {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	return slices.Clone(s.gate.postponed)
}

// Adopt is [Mount] for the session of another process. Follow it with
// [Session.TakeOver] once that has paused for good.
func Adopt(fs fuse.RawFileSystem, offer Offer, files *handover.Files, options *fuse.MountOptions) (*Session, error) {
	options.MaxWrite = max(options.MaxWrite, offer.MaxWrite)
	s, err := newSession(fs, files.Take(offer.Device), options)
	if err != nil {
		return nil, err
	}
	s.noteInit(offer.Init)
	// The kernel has had its reply, but go-fuse decodes requests by what was agreed.
	if _, code := s.protocol.HandleRequest([][]byte{bytes.Clone(offer.Init)}, [][]byte{make([]byte, 4096)}); !code.Ok() {
		return nil, unix.Errno(code)
	}
	return s, nil
}

// TakeOver starts to answer requests, first those that the other process had postponed.
func (s *Session) TakeOver(postponed [][]byte) {
	s.gate.postponed = postponed
	s.Resume()
	s.workers.start(s)
}
