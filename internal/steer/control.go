package steer

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"slices"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/endpoint"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/daemon/metrics"
	"github.com/ballastcache/ballast/internal/storage/certdir"
)

// listen opens the sockets, and returns their addresses for the log. The admin
// socket comes last, so a daemon that answers there is ready.
func (s *Steerer) listen(c config.Config) (endpoints []any, err error) {
	server := endpoint.Server{Log: s.log, Fail: s.fail}
	if c.TLSCertificates != "" {
		if server.TLS, err = certdir.Server(c.TLSCertificates); err != nil {
			return nil, err
		}
	}
	serve := func(service string, address listen.Address, listener net.Listener, handler http.Handler) {
		endpoints = append(endpoints, service, string(endpoint.AddressOf(listener)))
		s.closers = append(s.closers, server.Serve(service, address, listener, handler))
	}
	if c.Metrics != "" {
		listener, err := listen.Listen(c.Metrics, c.SocketMode.Bits)
		if err != nil {
			return nil, err
		}
		serve("metrics", c.Metrics, listener, metrics.Handler(s.Status))
	}
	listener, err := endpoint.ListenAdmin(c.Admin, s.log)
	if err == nil {
		serve("admin", c.Admin, listener, s.routes())
	}
	return endpoints, err
}

func (s *Steerer) routes() *http.ServeMux {
	mux := http.NewServeMux()
	admin.GetStatus.Handle(mux, func(context.Context, admin.None) (admin.Status, error) { return s.Status(), nil })
	admin.HandleConfig(mux, s.Config)
	s.paths.Handle(mux)
	admin.Set.Handle(mux, changes(s, func(settings admin.Settings, c *config.Config) error {
		if err := settings.Check(); err != nil {
			return err
		}
		return settings.Apply(c)
	}))
	admin.Add.Handle(mux, changes(s, func(more admin.Additions, c *config.Config) error {
		c.Devices = append(c.Devices, more.Devices...)
		return nil
	}))
	admin.Remove.Handle(mux, changes(s, func(gone admin.Removals, c *config.Config) error {
		for _, name := range gone.Devices {
			if c.Device(name) == nil {
				return c.ErrNoDevice(name)
			}
		}
		c.Devices = slices.DeleteFunc(c.Devices, func(d config.Device) bool { return slices.Contains(gone.Devices, d.Name) })
		s.paths.RemovePinsOf(c)
		return nil
	}))
	admin.HandleReload(mux, s.reload)
	admin.Stop.Handle(mux, func(context.Context, admin.StopRequest) (admin.None, error) {
		s.fail(nil) // no program depends on a steerer
		return admin.None{}, nil
	})
	endpoint.HandleRecordings(mux, func(names []string, bufferBytes int) (endpoint.Recorder, error) {
		return s.newRecorder(names, bufferBytes)
	})
	anyOther := admin.Route[json.RawMessage, admin.None]{Method: http.MethodPost, Path: "/v1/"}
	anyOther.Handle(mux, func(context.Context, json.RawMessage) (admin.None, error) {
		return admin.None{}, errors.New("this daemon steers the kernel's cache and holds no data, so that command does not apply: give --admin the socket of a ballast serve")
	})
	return mux
}

// changes serves a route that edits the settings.
func changes[In any](s *Steerer, edit func(In, *config.Config) error) func(context.Context, In) (admin.None, error) {
	return func(_ context.Context, in In) (admin.None, error) {
		return admin.None{}, s.Change(func(c *config.Config) error { return edit(in, c) })
	}
}
