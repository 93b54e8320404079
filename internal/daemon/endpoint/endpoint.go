// Package endpoint runs a daemon's admin and metrics servers, for `serve` and
// `steer` alike.
package endpoint

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/listen"
)

const (
	maxConnections = 64
	maxHeaderBytes = 16 << 10
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute
)

// Server says how a daemon serves HTTP.
type Server struct {
	// TLS, if set, protects the addresses that other hosts can reach.
	TLS *tls.Config
	Log *slog.Logger
	// Fail is told if a socket stops working.
	Fail func(error)
}

// ListenAdmin opens the admin socket, at the default place if address is empty.
// It is private whatever the socket mode: who may read a disk need not rule the daemon.
func ListenAdmin(address listen.Address, log *slog.Logger) (net.Listener, error) {
	if address != "" {
		return listen.Listen(address, 0o600)
	}
	listener, err := admin.ListenDefault()
	if err == nil && AddressOf(listener) != admin.DefaultAddress() {
		log.Warn("another daemon has the default admin socket; reach this one with --admin", "admin", string(AddressOf(listener)))
	}
	return listener, err
}

// AddressOf returns where a listener is, with the port that it was given.
func AddressOf(listener net.Listener) listen.Address {
	if listener.Addr().Network() == "unix" {
		return listen.Unix(listener.Addr().String())
	}
	return listen.Address(listener.Addr().String())
}

// Serve answers on the listener that was opened for address, until stop is called.
func (s Server) Serve(service string, address listen.Address, listener net.Listener, handler http.Handler) (stop func()) {
	listener = netutil.LimitListener(listener, maxConnections)
	if address.Exposed() && s.TLS != nil {
		listener = tls.NewListener(listener, s.TLS)
	}
	server := &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug),
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.Fail(fmt.Errorf("the %s socket failed: %w", service, err))
		}
	}()
	return func() {
		// Answers that are on their way, such as that to a stop, get a moment.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			server.Close()
		}
		<-ended // by when the socket's file is gone
	}
}
