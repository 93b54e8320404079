package nbdclient

import (
	"strings"
	"testing"
)

func TestParseURI(t *testing.T) {
	for text, want := range map[string]string{
		"nbd://example.com/disk":                 "tcp example.com:10809 disk",
		"nbd://[::1]:99//a%20b":                  "tcp [::1]:99 /a b",
		"nbd://":                                 "tcp localhost:10809 ",
		"nbds://example.com?tls-type=x509":       "tcp example.com:10809 ",
		"nbd+unix:///disk?socket=/run/s":         "unix /run/s disk",
		"nbd+unix:///?socket=%00abstract":        "unix @abstract ",
		"nbd+unix:///a+b?socket=/c++/d%20e;f":    "unix /c++/d e;f a+b",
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
