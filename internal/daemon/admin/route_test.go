package admin

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestRoutesOverTCP(t *testing.T) {
	mux, served := http.NewServeMux(), 0
	Drop.Handle(mux, func(_ context.Context, s Selection) (None, error) {
		if len(s.Devices) > 0 {
			return None{}, errors.New("no " + s.Devices[0])
		}
		served++
		return None{}, nil
	})
	Add.Handle(mux, func(context.Context, Additions) (None, error) { served++; return None{}, nil })
	server := httptest.NewServer(mux)
	defer server.Close()
	client := NewClient(listen.Address(server.Listener.Addr().String()), nil)

	expect := func(err error, want string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	_, err := Drop.Call(t.Context(), client, Selection{Devices: []string{"x"}})
	expect(err, "no x")
	_, err = Add.Call(t.Context(), client, Additions{})
	expect(err, "only on a Unix admin socket")
	_, err = Flush.Call(t.Context(), client, Selection{})
	expect(err, "404")
	// A mistyped field must not pass for "all devices".
	_, err = Route[map[string]string, None](Drop).Call(t.Context(), client, map[string]string{"device": "x"})
	expect(err, `unknown field "device"`)

	for name, asBrowser := range map[string]func(*http.Request){
		"a page's script": func(r *http.Request) { r.Header.Set("Origin", "http://page.example") },
		"a form":          func(r *http.Request) { r.Header.Set("Content-Type", "text/plain") },
		"a rebound name":  func(r *http.Request) { r.Host = "page.example" },
	} {
		request, _ := http.NewRequest(http.MethodPost, server.URL+Drop.Path, strings.NewReader("{}"))
		request.Header.Set("Content-Type", jsonType)
		asBrowser(request)
		response, err := server.Client().Do(request)
		if err != nil {
			t.Fatal(err)
		}
		response.Body.Close()
		if response.StatusCode != http.StatusForbidden {
			t.Errorf("%s got %s", name, response.Status)
		}
	}
	if _, err := Drop.Call(t.Context(), client, Selection{}); err != nil || served != 1 {
		t.Errorf("%d calls were served; the good one gave %v", served, err)
	}
}

func TestAMissingDaemonIsExplained(t *testing.T) {
	_, err := NewClient(listen.Unix(testenv.SocketPath(t)), nil).Status(t.Context())
	if err == nil || !strings.Contains(err.Error(), "ballast serve") {
		t.Errorf("got %v", err)
	}
}
