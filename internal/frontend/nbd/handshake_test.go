package nbd

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/storage/certdir"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

// haggler returns a connection that has only exchanged flags.
func haggler(t *testing.T, s *testServer) net.Conn {
	conn := s.connect()
	receive(t, conn, 18)
	send(t, conn, clientFlags())
	return conn
}

// expectAnswer sends an option, and checks the kind of its one reply.
func expectAnswer(t *testing.T, conn net.Conn, option uint32, data []byte, want uint32) {
	t.Helper()
	send(t, conn, appendOption(nil, option, data))
	header := receive(t, conn, 20)
	message := receive(t, conn, int(wire.Uint32(header[16:])))
	if kind := wire.Uint32(header[12:]); kind != want {
		t.Errorf("option %d with %.20q got the reply %#x (%q), want %#x", option, data, kind, message, want)
	}
}

func TestBadOptionsAreRefusedAndHagglingGoesOn(t *testing.T) {
	c := haggler(t, serveOne(t, newMemory(1)))
	disk := func() []byte { return nbdproto.AppendString(nil, "disk") }
	for _, test := range []struct {
		option uint32
		data   []byte
		want   uint32
	}{
		{99, []byte("x"), nbdproto.RepErrUnsupported},
		{99, make([]byte, nbdproto.MaxOption+1), nbdproto.RepErrTooBig},
		{nbdproto.OptList, []byte("x"), nbdproto.RepErrInvalid},
		{nbdproto.OptStructuredReply, []byte("x"), nbdproto.RepErrInvalid},
		{nbdproto.OptStartTLS, nil, nbdproto.RepErrPolicy},
		{nbdproto.OptGo, nil, nbdproto.RepErrInvalid},
		{nbdproto.OptGo, wire.AppendUint16(disk(), 1), nbdproto.RepErrInvalid},
		{nbdproto.OptGo, wire.AppendUint32(disk(), 0), nbdproto.RepErrInvalid},
		{nbdproto.OptInfo, wire.AppendUint32(nil, 1<<32-1), nbdproto.RepErrInvalid},
		{nbdproto.OptInfo, wire.AppendUint16(nbdproto.AppendString(nil, "absent"), 0), nbdproto.RepErrUnknown},
		{nbdproto.OptSetMetaContext, wire.AppendUint32(disk(), 0), nbdproto.RepErrInvalid},
		{nbdproto.OptListMetaContext, wire.AppendUint32(disk(), 1<<32-1), nbdproto.RepErrInvalid},
		{nbdproto.OptListMetaContext, wire.AppendUint32(nbdproto.AppendString(nil, "absent"), 0), nbdproto.RepErrUnknown},
	} {
		expectAnswer(t, c, test.option, test.data, test.want)
	}
	expectAnswer(t, c, nbdproto.OptAbort, nil, nbdproto.RepAck)
	expectHangUp(t, c)
}

func TestViolationsEndTheConnection(t *testing.T) {
	s := serveOne(t, newMemory(1))
	for _, script := range [][]byte{
		[]byte("GET / HTTP/1.1\r\n\r\n"),
		append(clientFlags(), make([]byte, 16)...),
		appendOption(clientFlags(), nbdproto.OptExportName, []byte("absent")),
		append(appendOption(clientFlags(), nbdproto.OptExportName, []byte("disk")), make([]byte, nbdproto.RequestSize)...),
	} {
		conn := s.connect()
		send(t, conn, script)
		expectHangUp(t, conn)
	}
}

func serveTLS(t *testing.T, certificates string) *testServer {
	config, err := certdir.Server(certificates)
	must(t, err)
	return serve(t, &Server{TLS: config}, map[string]*memory{"disk": newMemory(1)})
}

func TestTLSAdmitsOnlyTheAuthoritysClients(t *testing.T) {
	own, revoked := testenv.Certificates(t), testenv.RevokedCertificates(t)
	anonymous := testenv.Certificates(t)
	must(t, os.Remove(filepath.Join(anonymous, "client-cert.pem")))
	for name, test := range map[string]struct {
		server, client string
		admitted       bool
	}{
		"own":               {own, own, true},
		"another authority": {own, revoked, false},
		"no certificate":    {anonymous, anonymous, false},
		"revoked":           {revoked, revoked, false},
	} {
		s := serveTLS(t, test.server)
		client, err := dial("nbds+unix:///disk?tls-verify-peer=0&socket=" + s.socket + "&tls-certificates=" + test.client)
		if (err == nil) != test.admitted {
			t.Errorf("%s: the client got %v", name, err)
		}
		if err == nil {
			client.Close()
		}
	}
}

func TestNothingIsToldBeforeTLS(t *testing.T) {
	c := haggler(t, serveTLS(t, testenv.Certificates(t)))
	for _, option := range []uint32{nbdproto.OptList, nbdproto.OptInfo, nbdproto.OptGo, nbdproto.OptStructuredReply, nbdproto.OptListMetaContext, 99} {
		expectAnswer(t, c, option, nil, nbdproto.RepErrTLSRequired)
	}
	send(t, c, appendOption(nil, nbdproto.OptExportName, []byte("disk")))
	if told, _ := io.ReadAll(c); len(told) > 0 {
		t.Error("the server gave an export in plain text")
	}
}

func TestABadCertificateDirectoryNamesTheFile(t *testing.T) {
	for _, name := range []string{"ca-cert.pem", "ca-crl.pem", "server-cert.pem", "server-key.pem"} {
		dir := testenv.Certificates(t)
		must(t, os.WriteFile(filepath.Join(dir, name), []byte("garbage"), 0o600))
		if _, err := certdir.Server(dir); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("a bad %s gave %v", name, err)
		}
	}
}
