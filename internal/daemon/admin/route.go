// Package admin is the daemon's control interface: JSON over HTTP. Each
// [Route] is declared once, and both the daemon and the commands use it.
package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

const (
	jsonType        = "application/json"
	maxRequestBytes = 1 << 20
)

// Route is one call, which takes an In and gives an Out.
type Route[In, Out any] struct {
	Method, Path string
	// UnixOnly is for a call that makes the daemon open a path, which would give
	// any local user the daemon's access to files if it were served over TCP.
	UnixOnly bool
}

// None is the In or Out of a route that has none.
type None struct{}

// failure is the body of every answer but 200.
type failure struct {
	Error string `json:"error"`
}

// Handle serves the route on mux.
func (r Route[In, Out]) Handle(mux *http.ServeMux, serve func(context.Context, In) (Out, error)) {
	mux.HandleFunc(r.Method+" "+r.Path, func(w http.ResponseWriter, request *http.Request) {
		in, ok := r.accept(w, request)
		if !ok {
			return
		}
		out, err := serve(request.Context(), in)
		if err != nil {
			answer(w, http.StatusUnprocessableEntity, failure{err.Error()})
			return
		}
		answer(w, http.StatusOK, out)
	})
}

// accept reads a request, or refuses it.
func (r Route[In, Out]) accept(w http.ResponseWriter, request *http.Request) (in In, ok bool) {
	if err := r.checkCaller(request); err != nil {
		answer(w, http.StatusForbidden, failure{err.Error()})
		return in, false
	}
	decoder := json.NewDecoder(http.MaxBytesReader(w, request.Body, maxRequestBytes))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&in); err != nil && !errors.Is(err, io.EOF) {
		answer(w, http.StatusBadRequest, failure{"the daemon does not understand the request: " + err.Error()})
		return in, false
	}
	return in, true
}

// checkCaller refuses, over TCP, the Unix-only routes and any request that may
// come from a web page. A page can reach loopback through the user's browser.
func (r Route[In, Out]) checkCaller(request *http.Request) error {
	tcp, isTCP := request.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	contentType, _, _ := mime.ParseMediaType(request.Header.Get("Content-Type"))
	switch {
	case !isTCP:
		return nil
	case r.UnixOnly:
		return errors.New("this is allowed only on a Unix admin socket: start the daemon with --admin unix:PATH")
	case request.Header.Get("Origin") != "":
		return errors.New("requests from web pages are refused")
	case tcp.IP.IsLoopback() && request.TLS == nil && !isLiteralHost(request.Host):
		return errors.New("call the daemon by its IP address, or as localhost")
	case r.Method != http.MethodGet && contentType != jsonType:
		return errors.New("send the header Content-Type: " + jsonType)
	}
	return nil
}

func isLiteralHost(hostPort string) bool {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	_, err = netip.ParseAddr(host)
	return err == nil || strings.EqualFold(host, "localhost")
}

func answer(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", jsonType)
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // This fails only if the caller has gone.
}

// Call sends the request to a daemon, and decodes its answer.
func (r Route[In, Out]) Call(ctx context.Context, client *Client, in In) (out Out, err error) {
	var body []byte
	if r.Method != http.MethodGet {
		if body, err = json.Marshal(in); err != nil {
			return out, err
		}
	}
	response, err := client.Do(ctx, r.Method, r.Path, bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(&out); err != nil {
		return out, fmt.Errorf("cannot read the answer from %s: %w", client.address, err)
	}
	return out, nil
}
