package member

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"
)

// rekeyTime is how long a connection outlasts its peer's key, so that the calls on
// it can end. Any handshake under the old keys has ended by then too.
const rekeyTime = handshakeTimeout + time.Second

// SetKeys makes this node prove itself with key, and accept the others too. It
// soon ends the connections of peers that proved themselves with none of them.
// Calls must not overlap.
func (r *Roster) SetKeys(key Key, others []Key) error {
	if key == r.config.Key && slices.Equal(others, r.config.OtherKeys) {
		return nil
	}
	if err := errors.Join(r.port.setKeys(key, others), setGossipKeys(r.keyring, key, others)); err != nil {
		return err
	}
	r.config.Key, r.config.OtherKeys = key, others
	time.AfterFunc(rekeyTime, func() {
		for conn := range r.port.conns.Range {
			conn.(*trustedConn).closeUnlessTrusted()
		}
	})
	return nil
}

// Keys returns a context that ends when this node's keys change. Whoever cannot
// repeat a call that is cut should then move to a new connection.
func (r *Roster) Keys() context.Context { return r.port.keys.Load().current }

// portKeys is one set of keys.
type portKeys struct {
	tls      *tls.Config
	current  context.Context
	replaced context.CancelFunc
}

func setGossipKeys(ring *memberlist.Keyring, key Key, others []Key) error {
	var errs []error
	keys := append([]Key{key}, others...)
	for _, k := range keys {
		errs = append(errs, ring.AddKey(k.gossipKey()))
	}
	errs = append(errs, ring.UseKey(key.gossipKey()))
	for _, installed := range slices.Clone(ring.GetKeys()) {
		if !slices.ContainsFunc(keys, func(k Key) bool { return bytes.Equal(k.gossipKey(), installed) }) {
			errs = append(errs, ring.RemoveKey(installed))
		}
	}
	return errors.Join(errs...)
}

func (p *port) setKeys(key Key, others []Key) error {
	config, err := key.tlsConfig(others...)
	if err != nil {
		return err
	}
	keys := &portKeys{tls: config}
	keys.current, keys.replaced = context.WithCancel(context.Background())
	if old := p.keys.Swap(keys); old != nil {
		old.replaced()
	}
	return nil
}

// trustedConn is a connection that lasts no longer than its peer's key is accepted.
type trustedConn struct {
	*tls.Conn
	port *port
}

func (p *port) track(conn *tls.Conn) *trustedConn {
	c := &trustedConn{conn, p}
	p.conns.Store(c, nil)
	return c
}

func (c *trustedConn) closeUnlessTrusted() {
	if _, err := c.ConnectionState().PeerCertificates[0].Verify(x509.VerifyOptions{Roots: c.port.keys.Load().tls.RootCAs}); err != nil {
		c.NetConn().Close() // without TLS's goodbye, which could block
	}
}

func (c *trustedConn) Close() error {
	c.port.conns.Delete(c)
	return c.Conn.Close()
}
