// Package certdir loads a directory of TLS certificates, for NBD and the admin socket.
package certdir

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ballastcache/ballast/internal/text/textfile"
)

// maxFileBytes leaves room for a long list of revocations.
const maxFileBytes = 16 << 20

// Server loads a certificate directory laid out as for nbdkit and QEMU:
// ca-cert.pem, server-cert.pem, server-key.pem and, optionally, ca-crl.pem.
// Clients must show a certificate that the authority has signed and not revoked.
func Server(dir string) (*tls.Config, error) {
	config, err := loadAuthority(dir)
	if err != nil {
		return nil, err
	}
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.ClientCAs, config.RootCAs = config.RootCAs, nil
	config.SessionTicketsDisabled = true
	return config, loadIdentity(config, dir, "server")
}

// Client loads ca-cert.pem and, if they are there, ca-crl.pem,
// client-cert.pem and client-key.pem. With no directory it trusts the system's
// authorities and shows no certificate.
func Client(dir string) (*tls.Config, error) {
	if dir == "" {
		return &tls.Config{MinVersion: tls.VersionTLS12}, nil
	}
	config, err := loadAuthority(dir)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(filepath.Join(dir, "client-cert.pem")); errors.Is(err, fs.ErrNotExist) {
		return config, nil
	}
	return config, loadIdentity(config, dir, "client")
}

func loadIdentity(config *tls.Config, dir, role string) error {
	certificate, certificateErr := textfile.ReadRaw(filepath.Join(dir, role+"-cert.pem"), maxFileBytes)
	key, keyErr := textfile.ReadRaw(filepath.Join(dir, role+"-key.pem"), maxFileBytes)
	pair, err := tls.X509KeyPair(certificate, key)
	err = cmp.Or(certificateErr, keyErr, err)
	if err != nil {
		return fmt.Errorf("%s needs %s-cert.pem and its key %[2]s-key.pem: %[3]w", dir, role, err)
	}
	config.Certificates = []tls.Certificate{pair}
	return nil
}

func loadAuthority(dir string) (*tls.Config, error) {
	path := filepath.Join(dir, "ca-cert.pem")
	text, err := textfile.ReadRaw(path, maxFileBytes)
	if err != nil {
		return nil, fmt.Errorf("a certificate directory needs the authority's certificate: %w", err)
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: x509.NewCertPool()}
	if !config.RootCAs.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	lists, err := loadRevocations(filepath.Join(dir, "ca-crl.pem"))
	if err != nil {
		return nil, err
	}
	config.VerifyConnection = func(state tls.ConnectionState) error {
		for _, certificate := range state.PeerCertificates {
			if isRevoked(certificate, lists) {
				return fmt.Errorf("the certificate of %q is revoked", certificate.Subject)
			}
		}
		return nil
	}
	return config, nil
}

func loadRevocations(path string) ([]*x509.RevocationList, error) {
	text, err := textfile.ReadRaw(path, maxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var lists []*x509.RevocationList
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		list, err := x509.ParseRevocationList(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		lists = append(lists, list)
	}
	if lists == nil {
		return nil, fmt.Errorf("%s holds no PEM revocation list", path)
	}
	return lists, nil
}

func isRevoked(certificate *x509.Certificate, lists []*x509.RevocationList) bool {
	for _, list := range lists {
		for _, entry := range list.RevokedCertificateEntries {
			if entry.SerialNumber.Cmp(certificate.SerialNumber) == 0 && bytes.Equal(list.RawIssuer, certificate.RawIssuer) {
				return true
			}
		}
	}
	return false
}
