package nbd

import (
	"bufio"
	"bytes"
	"net"
	"strings"
	"testing"
)

// FuzzServer checks that no input makes the server crash, hang, keep some of
// its budget or call an export out of range, at which the export panics.
func FuzzServer(f *testing.F) {
	f.Add(session(), true)
	f.Add(session(), false)
	f.Add(request{command: cmdRead, length: 100 * kib}.append(appendOption(clientFlags(), optExportName, nil)), true)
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

// scripted is a server that says the same whatever it is told.
type scripted struct {
	net.Conn
	replies *bytes.Reader
}

func (s scripted) Read(p []byte) (int, error)  { return s.replies.Read(p) }
func (s scripted) Write(p []byte) (int, error) { return len(p), nil }

func FuzzClientHandshake(f *testing.F) {
	conn := serveOne(f, newMemory(1)).connect()
	var recorded bytes.Buffer
	_, err := negotiate(recording{conn, &recorded}, new(URI))
	must(f, err)
	f.Add(recorded.Bytes())
	f.Fuzz(func(t *testing.T, replies []byte) {
		client, err := negotiate(scripted{replies: bytes.NewReader(replies)}, new(URI))
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Errorf("the server put control characters into the error %q", err)
			}
		} else if info := client.info; info.Size < 0 || info.MaxPayload <= 0 || info.MaxPayload%info.MinBlock != 0 {
			t.Errorf("the client accepted %+v", info)
		}
	})
}

type recording struct {
	net.Conn
	heard *bytes.Buffer
}

func (r recording) Read(p []byte) (int, error) {
	n, err := r.Conn.Read(p)
	r.heard.Write(p[:n])
	return n, err
}

// FuzzClientRead checks that a read succeeds only if every byte of it was sent.
func FuzzClientRead(f *testing.F) {
	data := func(b []byte, flags uint16, off uint64, text string) []byte {
		return append(wire.AppendUint64(appendChunkHeader(b, flags, chunkOffsetData, 1, 8+len(text)), off), text...)
	}
	hole := wire.AppendUint32(wire.AppendUint64(appendChunkHeader(nil, 0, chunkOffsetHole, 1, 12), 102), 2)
	f.Add(append(appendSimpleReply(nil, 1, 0), "abcd"...))
	f.Add(data(hole, chunkFlagDone, 100, "ab"))
	f.Add(data(nil, chunkFlagDone, 100, "ab"))
	f.Add(data(data(nil, 0, 100, "ab"), chunkFlagDone, 100, "ab"))
	f.Add(data(nil, chunkFlagDone, 1<<63-1, "abcd"))
	f.Fuzz(func(t *testing.T, replies []byte) {
		read := func(stale byte) []byte {
			pending := &call{request: request{cookie: 1, offset: 100, length: 4}, data: bytes.Repeat([]byte{stale}, 4), done: make(chan struct{})}
			client, in := &Client{calls: map[uint64]*call{1: pending}}, bufio.NewReader(bytes.NewReader(replies))
			for len(client.calls) > 0 {
				if client.receiveReply(in) != nil || pending.err != nil {
					return nil
				}
			}
			return pending.data
		}
		if a, b := read('a'), read('b'); !bytes.Equal(a, b) {
			t.Errorf("a read succeeded with the buffer's old bytes: %q or %q", a, b)
		}
	})
}
