package endpoint

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// These bound the memory and the time that recording can take from clients.
const (
	maxRecordings       = 4
	maxRecordBuffer     = 128 * size.MiB
	defaultRecordBuffer = 16 * size.MiB
)

// A Recorder starts to capture requests when it is created. Run writes them out.
type Recorder interface {
	Run(context.Context, io.Writer) (trace.Summary, error)
	Close() error
}

// HandleRecordings serves the routes that start and stop recordings. No devices
// means all of them.
func HandleRecordings(mux *http.ServeMux, start func(devices []string, bufferBytes int) (Recorder, error)) {
	all := &recordings{start: start, byID: map[admin.RecordingID]*recording{}}
	admin.StartRecording.Stream(mux, all.record)
	admin.StopRecording.Handle(mux, all.stop)
}

type recordings struct {
	start func(devices []string, bufferBytes int) (Recorder, error)

	mu   sync.Mutex
	byID map[admin.RecordingID]*recording
}

type recording struct {
	stop context.CancelFunc
	// summary and err are set when ended is closed.
	ended   chan struct{}
	summary trace.Summary
	err     error
}

func (all *recordings) record(ctx context.Context, request admin.RecordingRequest, out io.Writer) error {
	if request.BufferBytes < 0 || request.BufferBytes > maxRecordBuffer {
		return fmt.Errorf("a daemon's recording has a buffer of at most %s: ask for less", size.Format(maxRecordBuffer))
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	r := &recording{stop: stop, ended: make(chan struct{})}
	if err := all.add(request.RecordingID, r); err != nil {
		return err
	}
	defer close(r.ended)
	defer all.remove(request.RecordingID)
	var recorder Recorder
	if recorder, r.err = all.start(request.Devices, cmp.Or(request.BufferBytes, defaultRecordBuffer)); r.err == nil {
		defer recorder.Close()
		r.summary, r.err = recorder.Run(ctx, out)
	}
	return r.err
}

func (all *recordings) add(id admin.RecordingID, r *recording) error {
	all.mu.Lock()
	defer all.mu.Unlock()
	switch {
	case all.byID[id] != nil:
		return fmt.Errorf("a recording has the id %q already: choose another", id.ID)
	case len(all.byID) == maxRecordings:
		return fmt.Errorf("the daemon is making %d recordings, which is its limit: stop one", maxRecordings)
	}
	all.byID[id] = r
	return nil
}

func (all *recordings) remove(id admin.RecordingID) {
	all.mu.Lock()
	defer all.mu.Unlock()
	delete(all.byID, id)
}

func (all *recordings) stop(ctx context.Context, id admin.RecordingID) (trace.Summary, error) {
	all.mu.Lock()
	r := all.byID[id]
	all.mu.Unlock()
	if r == nil {
		return trace.Summary{}, fmt.Errorf("no recording has the id %q: it may have ended", id.ID)
	}
	r.stop()
	select {
	case <-r.ended:
		return r.summary, r.err
	case <-ctx.Done():
		return trace.Summary{}, ctx.Err()
	}
}
