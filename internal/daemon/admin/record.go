package admin

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/ballastcache/ballast/internal/trace"
)

// The routes of a recording. StartRecording answers with the trace itself, which
// flows until StopRecording completes it or the caller leaves.
var (
	StartRecording = Route[RecordingRequest, None]{Method: http.MethodPost, Path: "/v1/record"}
	StopRecording  = Route[RecordingID, trace.Summary]{Method: http.MethodPost, Path: "/v1/record/stop"}
)

// RecordingID identifies a recording. The caller chooses it.
type RecordingID struct {
	ID string `json:"id"`
}

// RecordingRequest asks to record the requests of some devices, or of all.
type RecordingRequest struct {
	RecordingID
	Selection
	// BufferBytes is the memory for requests that wait to be sent; 0 is the default.
	BufferBytes int `json:"buffer_bytes,omitempty"`
}

// Stream serves the route on mux with a body of raw bytes instead of JSON. An
// error from serve reaches the caller only if nothing has been written yet.
func (r Route[In, Out]) Stream(mux *http.ServeMux, serve func(context.Context, In, io.Writer) error) {
	mux.HandleFunc(r.Method+" "+r.Path, func(w http.ResponseWriter, request *http.Request) {
		in, ok := r.accept(w, request)
		if !ok {
			return
		}
		out := &stream{w: w}
		if err := serve(request.Context(), in, out); err != nil && !out.begun {
			answer(w, http.StatusUnprocessableEntity, failure{err.Error()})
		}
	})
}

// A stream flushes each write to the HTTP client at once.
type stream struct {
	w     http.ResponseWriter
	begun bool
}

func (s *stream) Write(p []byte) (int, error) {
	if !s.begun {
		s.begun = true
		s.w.Header().Set("Content-Type", "application/octet-stream")
	}
	n, err := s.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, http.NewResponseController(s.w).Flush()
}

// Recording is a daemon's capture of its own requests.
type Recording struct {
	client *Client
	id     RecordingID
	trace  io.ReadCloser
}

// Record starts a recording, which the caller closes. The context bounds only the start.
func (c *Client) Record(ctx context.Context, names []string, bufferBytes int) (*Recording, error) {
	if _, err := c.Status(ctx); err != nil { // Unlike Do, Status times out on a frozen daemon.
		return nil, err
	}
	id := RecordingID{rand.Text()}
	body, err := json.Marshal(RecordingRequest{id, Selection{names}, bufferBytes})
	if err != nil {
		return nil, err
	}
	response, err := c.Do(context.WithoutCancel(ctx), StartRecording.Method, StartRecording.Path, bytes.NewReader(body)) //nolint:bodyclose // Close does
	if err != nil {
		return nil, err
	}
	return &Recording{c, id, response.Body}, nil
}

// Run copies the trace to out until the context ends.
func (r *Recording) Run(ctx context.Context, out io.Writer) (trace.Summary, error) {
	copied := make(chan error, 1)
	go func() {
		_, err := io.Copy(out, r.trace)
		r.Close() // Otherwise StopRecording would wait for this failed copy to read more.
		copied <- err
	}()
	select {
	case err := <-copied:
		if err == nil || errors.Is(err, io.ErrUnexpectedEOF) {
			err = fmt.Errorf("the daemon at %s has stopped", r.client.address)
		}
		return trace.Summary{}, err
	case <-ctx.Done():
	}
	summary, stopErr := StopRecording.Call(context.WithoutCancel(ctx), r.client, r.id)
	if stopErr != nil {
		r.Close()
	}
	return summary, errors.Join(stopErr, <-copied)
}

// Close abandons the recording, if it still runs.
func (r *Recording) Close() error { return r.trace.Close() }
