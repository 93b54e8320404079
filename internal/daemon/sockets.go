package daemon

import (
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
	"github.com/ballastcache/ballast/internal/daemon/metrics"
	"github.com/ballastcache/ballast/internal/storage/certdir"
)

const (
	maxHTTPConnections = 64
	maxHTTPHeaderBytes = 16 << 10
	httpHeaderTimeout  = 10 * time.Second
	httpIdleTimeout    = 2 * time.Minute
)

func (d *Daemon) loadCertificates() (err error) {
	if d.config.TLSCertificates != "" {
		d.tls, err = certdir.Server(d.config.TLSCertificates)
	}
	return err
}

func (d *Daemon) listen(address listen.Address) (net.Listener, error) {
	return listen.Listen(address, d.config.SocketMode.Bits)
}

// announce notes an address for the log. A failed start is to print only its error.
func (d *Daemon) announce(service string, listener net.Listener) {
	address := listen.Address(listener.Addr().String())
	if listener.Addr().Network() == "unix" {
		address = listen.Unix(string(address))
	}
	d.endpoints = append(d.endpoints, service, string(address))
}

func (d *Daemon) startMetrics() error {
	if d.config.Metrics == "" {
		return nil
	}
	listener, err := d.listen(d.config.Metrics)
	if err == nil {
		d.serveHTTP("metrics", d.config.Metrics, listener, metrics.Handler(d.Status))
	}
	return err
}

// startAdmin ignores the socket mode: who may read a disk need not rule the daemon.
func (d *Daemon) startAdmin() (err error) {
	var listener net.Listener
	if d.config.Admin != "" {
		listener, err = listen.Listen(d.config.Admin, 0o600)
	} else if listener, err = admin.ListenDefault(); err == nil {
		if address := listen.Unix(listener.Addr().String()); address != admin.DefaultAddress() {
			d.log.Warn("another daemon has the default admin socket; reach this one with --admin", "admin", string(address))
		}
	}
	if err == nil {
		d.serveHTTP("admin", d.config.Admin, listener, d.routes())
	}
	return err
}

func (d *Daemon) serveHTTP(service string, address listen.Address, listener net.Listener, handler http.Handler) {
	d.announce(service, listener)
	listener = netutil.LimitListener(listener, maxHTTPConnections)
	if address.Exposed() && d.tls != nil {
		listener = tls.NewListener(listener, d.tls)
	}
	server := &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    maxHTTPHeaderBytes,
		ReadHeaderTimeout: httpHeaderTimeout,
		IdleTimeout:       httpIdleTimeout,
		ErrorLog:          slog.NewLogLogger(d.log.Handler(), slog.LevelDebug),
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			d.fail(fmt.Errorf("the %s socket failed: %w", service, err))
		}
	}()
	d.closers = append(d.closers, func() {
		server.Close()
		<-ended // by when the socket's file is gone
	})
}
