package daemon

import (
	"net"
	"net/http"

	"github.com/ballastcache/ballast/internal/daemon/endpoint"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/daemon/metrics"
	"github.com/ballastcache/ballast/internal/storage/certdir"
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
	d.endpoints = append(d.endpoints, service, string(endpoint.AddressOf(listener)))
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

func (d *Daemon) startAdmin() error {
	listener, err := endpoint.ListenAdmin(d.config.Admin, d.log)
	if err == nil {
		d.serveHTTP("admin", d.config.Admin, listener, d.routes())
	}
	return err
}

func (d *Daemon) serveHTTP(service string, address listen.Address, listener net.Listener, handler http.Handler) {
	d.announce(service, listener)
	server := endpoint.Server{TLS: d.tls, Log: d.log, Fail: d.fail}
	d.closers = append(d.closers, server.Serve(service, address, listener, handler))
}
