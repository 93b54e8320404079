package nbd

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// haggler returns a client that has only exchanged flags.
func haggler(t *testing.T, s *testServer) *Client {
	conn := s.connect()
	receive(t, conn, 18)
	send(t, conn, clientFlags())
	return &Client{conn: conn}
}

func expectRefusal(t *testing.T, c *Client, option uint32, data []byte, want uint32) {
	t.Helper()
	var refused *refusal
	if err := c.option(option, data, nil); !errors.As(err, &refused) || refused.kind != want {
		t.Errorf("option %d with %.20q got %v, want error %d", option, data, err, want-repErr)
	}
}

func TestBadOptionsAreRefusedAndHagglingGoesOn(t *testing.T) {
	c := haggler(t, serveOne(t, newMemory(1)))
	disk := func() []byte { return appendString(nil, "disk") }
	for _, test := range []struct {
		option uint32
		data   []byte
		want   uint32
	}{
		{99, []byte("x"), repErrUnsupported},
		{99, make([]byte, maxOption+1), repErrTooBig},
		{optList, []byte("x"), repErrInvalid},
		{optStructuredReply, []byte("x"), repErrInvalid},
		{optStartTLS, nil, repErrPolicy},
		{optGo, nil, repErrInvalid},
		{optGo, wire.AppendUint16(disk(), 1), repErrInvalid},
		{optGo, wire.AppendUint32(disk(), 0), repErrInvalid},
		{optInfo, wire.AppendUint32(nil, 1<<32-1), repErrInvalid},
		{optInfo, wire.AppendUint16(appendString(nil, "absent"), 0), repErrUnknown},
		{optSetMetaContext, wire.AppendUint32(disk(), 0), repErrInvalid},
		{optListMetaContext, wire.AppendUint32(disk(), 1<<32-1), repErrInvalid},
		{optListMetaContext, wire.AppendUint32(appendString(nil, "absent"), 0), repErrUnknown},
	} {
		expectRefusal(t, c, test.option, test.data, test.want)
	}
	must(t, c.option(optAbort, nil, nil))
	expectHangUp(t, c.conn)
}

func TestViolationsEndTheConnection(t *testing.T) {
	s := serveOne(t, newMemory(1))
	for _, script := range [][]byte{
		[]byte("GET / HTTP/1.1\r\n\r\n"),
		append(clientFlags(), make([]byte, 16)...),
		appendOption(clientFlags(), optExportName, []byte("absent")),
		append(appendOption(clientFlags(), optExportName, []byte("disk")), make([]byte, requestSize)...),
	} {
		conn := s.connect()
		send(t, conn, script)
		expectHangUp(t, conn)
	}
}

func serveTLS(t *testing.T, certificates string) *testServer {
	config, err := ServerTLS(certificates)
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
	for _, option := range []uint32{optList, optInfo, optGo, optStructuredReply, optListMetaContext, 99} {
		expectRefusal(t, c, option, nil, repErrTLSRequired)
	}
	if err := c.optionExportName("disk", false); err == nil {
		t.Error("the server gave an export in plain text")
	}
}

func TestABadCertificateDirectoryNamesTheFile(t *testing.T) {
	for _, name := range []string{"ca-cert.pem", "ca-crl.pem", "server-cert.pem", "server-key.pem"} {
		dir := testenv.Certificates(t)
		must(t, os.WriteFile(filepath.Join(dir, name), []byte("garbage"), 0o600))
		if _, err := ServerTLS(dir); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("a bad %s gave %v", name, err)
		}
	}
}

func TestParseURI(t *testing.T) {
	for text, want := range map[string]string{
		"nbd://example.com/disk":                 "tcp example.com:10809 disk",
		"nbd://[::1]:99//a%20b":                  "tcp [::1]:99 /a b",
		"nbd://":                                 "tcp localhost:10809 ",
		"nbds://example.com?tls-type=x509":       "tcp example.com:10809 ",
		"nbd+unix:///disk?socket=/run/s":         "unix /run/s disk",
		"nbd+unix:///?socket=%00abstract":        "unix @abstract ",
		"nbd://example.com:99999":                "not a port",
		"nbd://example.com/%zz":                  "invalid URL escape",
		"nbd://example.com?tls-certificates=/x":  "takes no parameter",
		"nbd+unix://disk?socket=/run/s":          "write it as",
		"nbds://example.com?tls-type=psk":        "only tls-type=x509",
		"nbds://example.com?tls-verify-peer=yes": "0 or 1",
	} {
		uri, err := ParseURI(text)
		if err == nil && uri.network+" "+uri.address+" "+uri.export != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("ParseURI(%q) = %#v, %v; want %q", text, uri, err, want)
		}
	}
}
