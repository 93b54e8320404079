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

// listen opens a service's socket, or takes it over.
func (d *Daemon) listen(service string, address listen.Address) (shared *listen.Shared, err error) {
	var listener net.Listener
	switch in := d.inherited; {
	case in != nil && in.Listeners[service] != 0:
		shared, err = listen.Adopt(in.files.Take(in.Listeners[service]))
	case service == "admin":
		listener, err = endpoint.ListenAdmin(address, d.log)
	default:
		listener, err = listen.Listen(address, d.config.SocketMode.Bits)
	}
	if err != nil {
		return nil, err
	}
	if shared == nil {
		if shared = listen.Share(listener); d.inherited != nil {
			shared.Pause()
		}
	}
	d.listeners[service] = shared
	return shared, nil
}

// announce notes an address for the log. A failed start is to print only its error.
func (d *Daemon) announce(service string, listener net.Listener) {
	d.endpoints = append(d.endpoints, service, string(endpoint.AddressOf(listener)))
}

func (d *Daemon) startMetrics() error {
	if d.config.Metrics == "" {
		return nil
	}
	listener, err := d.listen("metrics", d.config.Metrics)
	if err == nil {
		d.serveHTTP("metrics", d.config.Metrics, listener, metrics.Handler(d.Status))
	}
	return err
}

func (d *Daemon) startAdmin() error {
	listener, err := d.listen("admin", d.config.Admin)
	if err == nil {
		d.serveHTTP("admin", d.config.Admin, listener, d.unlessReplaced(d.routes()))
	}
	return err
}

func (d *Daemon) serveHTTP(service string, address listen.Address, listener net.Listener, handler http.Handler) {
	d.announce(service, listener)
	server := endpoint.Server{TLS: d.tls, Log: d.log, Fail: d.fail}
	d.closers = append(d.closers, server.Serve(service, address, listener, handler))
}

// unlessReplaced turns away the commands that come on a connection which was open
// before a restart. A flush, say, would succeed here without doing anything.
func (d *Daemon) unlessReplaced(routes http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if !d.replaced.Load() {
			routes.ServeHTTP(w, request)
			return
		}
		w.Header().Set("Connection", "close")
		http.Redirect(w, request, request.URL.RequestURI(), http.StatusTemporaryRedirect)
	})
}
