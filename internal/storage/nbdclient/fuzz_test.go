package nbdclient

import (
	"bufio"
	"bytes"
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

func appendSimpleReply(b []byte, cookie uint64, code syscall.Errno) []byte {
	return wire.AppendUint64(wire.AppendUint32(wire.AppendUint32(b, nbdproto.MagicSimpleReply), uint32(code)), cookie)
}

func appendChunkHeader(b []byte, flags, kind uint16, cookie uint64, length int) []byte {
	b = wire.AppendUint32(b, nbdproto.MagicChunk)
	b = wire.AppendUint16(wire.AppendUint16(b, flags), kind)
	return wire.AppendUint32(wire.AppendUint64(b, cookie), uint32(length))
}

// scripted is a server that says the same whatever it is told.
type scripted struct {
	net.Conn
	replies *bytes.Reader
}

func (s scripted) Read(p []byte) (int, error)  { return s.replies.Read(p) }
func (s scripted) Write(p []byte) (int, error) { return len(p), nil }

func FuzzClientHandshake(f *testing.F) {
	reply := func(b []byte, option, kind uint32, data []byte) []byte {
		b = wire.AppendUint32(wire.AppendUint64(b, nbdproto.MagicOptionReply), option)
		return nbdproto.AppendString(wire.AppendUint32(b, kind), string(data))
	}
	seed := wire.AppendUint64(wire.AppendUint64(nil, nbdproto.MagicInit), nbdproto.MagicOption)
	seed = reply(wire.AppendUint16(seed, nbdproto.FlagFixedNewstyle), nbdproto.OptStructuredReply, nbdproto.RepAck, nil)
	seed = reply(seed, nbdproto.OptSetMetaContext, nbdproto.RepAck, nil)
	seed = reply(seed, nbdproto.OptGo, nbdproto.RepInfo, wire.AppendUint16(wire.AppendUint64([]byte{0, nbdproto.InfoExport}, 1), 1))
	seed = reply(seed, nbdproto.OptGo, nbdproto.RepAck, nil)
	if _, err := negotiate(scripted{replies: bytes.NewReader(seed)}, new(URI), nbdproto.OptGo); err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, replies []byte) {
		client, err := negotiate(scripted{replies: bytes.NewReader(replies)}, new(URI), nbdproto.OptGo)
		if err != nil {
			if strings.ContainsAny(err.Error(), "\n\x1b") {
				t.Errorf("the server put control characters into the error %q", err)
			}
		} else if info := client.info; info.Size < 0 || info.MaxPayload <= 0 || info.MaxPayload%info.MinBlock != 0 {
			t.Errorf("the client accepted %+v", info)
		}
	})
}

// FuzzClientRead checks that a read succeeds only if every byte of it was sent.
func FuzzClientRead(f *testing.F) {
	data := func(b []byte, flags uint16, off uint64, text string) []byte {
		return append(wire.AppendUint64(appendChunkHeader(b, flags, nbdproto.ChunkOffsetData, 1, 8+len(text)), off), text...)
	}
	hole := wire.AppendUint32(wire.AppendUint64(appendChunkHeader(nil, 0, nbdproto.ChunkOffsetHole, 1, 12), 102), 2)
	f.Add(append(appendSimpleReply(nil, 1, 0), "abcd"...))
	f.Add(data(hole, nbdproto.ChunkFlagDone, 100, "ab"))
	f.Add(data(nil, nbdproto.ChunkFlagDone, 100, "ab"))
	f.Add(data(data(nil, 0, 100, "ab"), nbdproto.ChunkFlagDone, 100, "ab"))
	f.Add(data(nil, nbdproto.ChunkFlagDone, 1<<63-1, "abcd"))
	f.Fuzz(func(t *testing.T, replies []byte) {
		read := func(stale byte) []byte {
			pending := &call{Request: nbdproto.Request{Cookie: 1, Offset: 100, Length: 4}, data: bytes.Repeat([]byte{stale}, 4), done: make(chan struct{})}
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
