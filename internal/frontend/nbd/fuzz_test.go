package nbd

import (
	"testing"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

// FuzzServer checks that no input makes the server crash, hang, keep some of
// its budget or call an export out of range, at which the export panics.
func FuzzServer(f *testing.F) {
	f.Add(session(), true)
	f.Add(session(), false)
	f.Add(nbdproto.Request{Command: nbdproto.CmdRead, Length: 100 * kib}.Append(appendOption(clientFlags(), nbdproto.OptExportName, nil)), true)
	m := newMemory(256 * kib)
	s := serveOne(f, m)
	f.Fuzz(func(t *testing.T, script []byte, cached bool) {
		m.cached.Store(cached)
		conn := (&testServer{s.Server, t, s.socket}).connect()
		go func() {
			_, _ = conn.Write(script) // the server may hang up first
			_ = conn.CloseWrite()
		}()
		expectHangUp(t, conn)
		if lent := s.shared.Load(); lent != 0 {
			t.Errorf("%d bytes of the budget were not given back", lent)
		}
	})
}
