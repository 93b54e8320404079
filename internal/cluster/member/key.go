package member

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/text/textfile"
)

const (
	keyPrefix  = "ballast-key-"
	keyVersion = "1"
	// certificateName stands where a host's name would: a node proves that it
	// has the key, not who it is.
	certificateName = "peer.ballast.invalid"
)

// Key is the secret that all nodes of a cluster share.
type Key [32]byte

// WriteKey makes a new key file, which only its owner can read.
func WriteKey(path string) error {
	var key Key
	_, _ = rand.Read(key[:]) // never fails
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a cluster may depend on it: choose another name, or remove it first", path)
	} else if err != nil {
		return fmt.Errorf("cannot write the key: %w", err)
	}
	_, err = fmt.Fprintf(file, "%s%s %x\n", keyPrefix, keyVersion, key[:])
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		os.Remove(path)
		return fmt.Errorf("cannot write the key: %w", err)
	}
	return nil
}

const maxKeyFileBytes = 64 << 10

// ReadKeys reads one or more files from [WriteKey] that have been joined, and to
// which lines that start with # may have been added. Its errors never quote the file.
func ReadKeys(path string) (keys []Key, err error) {
	text, err := textfile.ReadFile(path, maxKeyFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no key file %s: copy the cluster's here, or make one with 'ballast keygen'", path)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the key: %w", err)
	}
	var words []string
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(strings.TrimSpace(line), "#") {
			// A file that lost its last newline runs into the key that is appended to it.
			words = append(words, strings.Fields(strings.ReplaceAll(line, keyPrefix, " "+keyPrefix))...)
		}
	}
	startsKey := func(word string) bool { return strings.HasPrefix(word, keyPrefix) }
	if len(words) == 0 || !startsKey(words[0]) {
		return nil, fmt.Errorf("%s is not a Ballast key: make one with 'ballast keygen'", path)
	}
	for len(words) > 0 {
		if words[0] != keyPrefix+keyVersion {
			return nil, fmt.Errorf("%s is not a key of version %s, the only one that this Ballast reads: upgrade it", path, keyVersion)
		}
		end := 1 + slices.IndexFunc(append(slices.Clip(words[1:]), keyPrefix), startsKey)
		secret, err := hex.DecodeString(strings.Join(words[1:end], ""))
		if err != nil || len(secret) != len(Key{}) {
			return nil, fmt.Errorf("the key in %s is damaged: copy the file again from another node", path)
		}
		keys, words = append(keys, Key(secret)), words[end:]
	}
	return keys, nil
}

func (k Key) derive(purpose string) []byte {
	derived, _ := hkdf.Key(sha256.New, k[:], nil, "ballast 1 "+purpose, 32) // fails only for other lengths
	return derived
}

func (k Key) gossipKey() []byte { return k.derive("gossip") }

// certificate is the same on each node. It is always valid, so that a wrong
// clock cannot cut a node off.
func (k Key) certificate() (tls.Certificate, error) {
	private := ed25519.NewKeyFromSeed(k.derive("tls"))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{CommonName: certificateName},
		DNSNames:     []string{certificateName},
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:     x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
		ExtKeyUsage:  []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		// It is its own authority, so it also accepts the certificate that another
		// release derives from the same key.
		IsCA: true, BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private, Leaf: leaf}, err
}

// tlsConfig serves both ends. It shows k's certificate, and trusts only that and
// those of the others.
func (k Key) tlsConfig(others ...Key) (*tls.Config, error) {
	var own tls.Certificate
	trusted := x509.NewCertPool()
	for _, key := range append(slices.Clip(others), k) {
		var err error
		if own, err = key.certificate(); err != nil {
			return nil, err
		}
		trusted.AddCert(own.Leaf)
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{own},
		NextProtos:             []string{callsProtocol, gossipProtocol},
		ServerName:             certificateName,
		RootCAs:                trusted,
		ClientCAs:              trusted,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
	}, nil
}
