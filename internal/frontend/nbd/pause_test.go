package nbd

import (
	"testing"

	"github.com/ballastcache/ballast/internal/handover"
)

// A request that arrives in a pause wakes the reader, which holds conn.reading for
// a moment before it parks.
func TestAClientWhoseRequestArrivesInAPauseIsHandedOver(t *testing.T) {
	m := &memory{data: []byte("a")}
	s := serveOne(t, m)
	expectHit(t, s.raw("disk"))
	resume, err := s.Pause(t.Context())
	must(t, err)
	defer resume()
	for c := range s.allConns() {
		if c.reading.TryLock() {
			defer c.reading.Unlock()
		}
	}
	files := new(handover.Files)
	defer files.Close()
	if sessions := s.Sessions(files); len(sessions) != 1 {
		t.Errorf("%d connections are handed over, want 1", len(sessions))
	}
}
