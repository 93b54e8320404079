package admin

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/listen"
)

const (
	dialTimeout = 5 * time.Second
	// statusTimeout is ample, because a status request never waits for a device.
	statusTimeout = 10 * time.Second
)

// Client calls one daemon.
type Client struct {
	address listen.Address
	base    string
	http    http.Client
}

// NewClient returns a client for the daemon at address, or at the default
// address if that is empty. secure may be nil.
func NewClient(address listen.Address, secure *tls.Config) *Client {
	c := &Client{address: address}
	if address == "" {
		c.address = DefaultAddress()
	}
	network, target := c.address.Split()
	switch {
	case network == "unix":
		c.base = "http://localhost"
	case secure != nil:
		c.base = "https://" + target
	default:
		c.base = "http://" + target
	}
	c.http.Transport = &http.Transport{
		TLSClientConfig: secure,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			if address == "" {
				if err := checkDefaultDirectory(); err != nil {
					return nil, err
				}
			}
			return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, target)
		},
	}
	return c
}

// Status asks for the daemon's status. It times out if the daemon is frozen.
func (c *Client) Status(ctx context.Context) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	return GetStatus.Call(ctx, c, None{})
}

// Do sends one request, and returns the answer only if it is a success.
func (c *Client) Do(ctx context.Context, method, path string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, body)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", jsonType)
	response, err := c.http.Do(request)
	if err != nil {
		return nil, c.explain(err)
	}
	if response.StatusCode == http.StatusOK {
		return response, nil
	}
	defer response.Body.Close()
	var refusal failure
	if json.NewDecoder(io.LimitReader(response.Body, maxRequestBytes)).Decode(&refusal) != nil || refusal.Error == "" {
		return nil, fmt.Errorf("%s answers %s to %s: check that --admin names the admin socket of a daemon as new as this command", c.address, response.Status, path)
	}
	return nil, errors.New(refusal.Error)
}

func (c *Client) explain(err error) error {
	switch {
	case errors.Is(err, context.Canceled):
		return errors.New("interrupted; the daemon finishes what it had begun")
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("this user may not open %s: run as the daemon's user, or with sudo", c.address)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		cure := "start one with `ballast serve`, or name its socket with --admin"
		if _, err := os.Stat(systemDirectory); err == nil && os.Geteuid() != 0 {
			cure += "; root's daemon needs sudo"
		}
		return fmt.Errorf("no daemon listens on %s: %s", c.address, cure)
	}
	return fmt.Errorf("no answer from %s (%w): check that it is the admin socket of a running daemon", c.address, errors.Unwrap(err))
}
