package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificates returns a directory, laid out as for nbdkit and QEMU, with a new
// authority, a server certificate for localhost and a client certificate.
func Certificates(tb testing.TB) string {
	tb.Helper()
	return certificates(tb, false)
}

// RevokedCertificates is [Certificates] with a ca-crl.pem that revokes the
// client's certificate.
func RevokedCertificates(tb testing.TB) string {
	tb.Helper()
	return certificates(tb, true)
}

func certificates(tb testing.TB, revoke bool) string {
	tb.Helper()
	dir := tb.TempDir()
	check := func(err error) {
		if err != nil {
			tb.Fatal(err)
		}
	}
	save := func(name, kind string, der []byte, err error) {
		check(err)
		check(os.WriteFile(filepath.Join(dir, name+".pem"), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	}
	from, until := time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)

	var authority, last *x509.Certificate
	var authorityKey *ecdsa.PrivateKey
	for serial, role := range []string{"ca", "server", "client"} {
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		check(err)
		last = &x509.Certificate{
			SerialNumber: big.NewInt(int64(serial + 1)), Subject: pkix.Name{CommonName: role},
			NotBefore: from, NotAfter: until, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
		}
		switch role {
		case "ca":
			last.IsCA, last.KeyUsage, last.SubjectKeyId = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign, []byte(role)
			authority, authorityKey = last, key
		case "server":
			last.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
			last.DNSNames, last.IPAddresses = []string{"localhost"}, []net.IP{net.IPv4(127, 0, 0, 1)}
		default:
			last.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
		}
		der, err := x509.CreateCertificate(rand.Reader, last, authority, key.Public(), authorityKey)
		save(role+"-cert", "CERTIFICATE", der, err)
		der, err = x509.MarshalPKCS8PrivateKey(key)
		save(role+"-key", "PRIVATE KEY", der, err)
	}
	if revoke {
		der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
			Number: big.NewInt(1), ThisUpdate: from, NextUpdate: until,
			RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: last.SerialNumber, RevocationTime: from}},
		}, authority, authorityKey)
		save("ca-crl", "X509 CRL", der, err)
	}
	return dir
}
