package nbdclient

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/ballastcache/ballast/internal/storage/certdir"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

const defaultPort = "10809"

// URI names an export, as doc/uri.md of the specification describes.
type URI struct {
	text             string
	network, address string
	export           string
	tls              *tls.Config // nil for plain text
}

func (u *URI) String() string { return u.text }

// ParseURI reads an nbd, nbds, nbd+unix or nbds+unix URI. Beside the standard
// parameters it takes libnbd's tls-certificates, a directory for [certdir.Client].
func ParseURI(text string) (*URI, error) {
	uri, err := parseURI(text)
	if err != nil {
		return nil, fmt.Errorf("bad NBD URI %q: %w", text, err)
	}
	return uri, nil
}

func parseURI(text string) (*URI, error) {
	parsed, err := url.Parse(text)
	if err != nil {
		return nil, errors.Unwrap(err) // without a second copy of the text
	}
	// Only in HTML forms does + stand for a space, or ; part two values.
	query, err := url.ParseQuery(strings.NewReplacer("+", "%2B", ";", "%3B").Replace(parsed.RawQuery))
	if err != nil {
		return nil, err
	}
	take := func(key string) string {
		defer query.Del(key)
		return query.Get(key)
	}
	uri := &URI{text: text, export: strings.TrimPrefix(parsed.Path, "/")}
	if len(uri.export) > nbdproto.MaxString {
		return nil, fmt.Errorf("the export's name is longer than %d bytes", nbdproto.MaxString)
	}
	host := cmp.Or(parsed.Hostname(), "localhost")
	switch parsed.Scheme {
	case "nbd", "nbds":
		port := cmp.Or(parsed.Port(), defaultPort)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return nil, fmt.Errorf("%s is not a port number", port)
		}
		uri.network, uri.address = "tcp", net.JoinHostPort(host, port)
	case "nbd+unix", "nbds+unix":
		uri.network, uri.address = "unix", take("socket")
		if uri.address == "" || parsed.Host != "" {
			return nil, fmt.Errorf("write it as %s:///EXPORT?socket=PATH", parsed.Scheme)
		}
		if name, abstract := strings.CutPrefix(uri.address, "\x00"); abstract {
			uri.address = "@" + name
		}
	default:
		return nil, errors.New("the scheme must be nbd, nbds, nbd+unix or nbds+unix")
	}
	if strings.HasPrefix(parsed.Scheme, "nbds") {
		if kind := take("tls-type"); kind != "" && kind != "x509" {
			return nil, errors.New("only tls-type=x509 is supported")
		}
		if uri.tls, err = certdir.Client(take("tls-certificates")); err != nil {
			return nil, err
		}
		uri.tls.ServerName = cmp.Or(take("tls-hostname"), host)
		verify, err := strconv.ParseBool(cmp.Or(take("tls-verify-peer"), "1"))
		if err != nil {
			return nil, errors.New("tls-verify-peer must be 0 or 1")
		}
		uri.tls.InsecureSkipVerify = !verify
	}
	for key := range query {
		return nil, fmt.Errorf("the scheme %s takes no parameter %q", parsed.Scheme, key)
	}
	return uri, nil
}

// Identity is equal for URIs that spell one export in different ways.
func (u *URI) Identity() (network, address, export string) {
	address = u.address
	if u.network == "unix" {
		if resolved, err := filepath.EvalSymlinks(address); err == nil {
			address, _ = filepath.Abs(resolved) // it fails only without a working directory
		}
	}
	return u.network, address, u.export
}
