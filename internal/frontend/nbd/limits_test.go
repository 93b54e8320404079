package nbd

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

// session is everything that a client sends, from the greeting to the goodbye.
func session() []byte {
	name := nbdproto.AppendString(nil, "disk")
	b := appendOption(clientFlags(), nbdproto.OptList, nil)
	b = appendOption(b, nbdproto.OptStructuredReply, nil)
	b = appendOption(b, nbdproto.OptSetMetaContext, nbdproto.AppendString(wire.AppendUint32(name, 1), nbdproto.AllocationContext))
	b = appendOption(b, nbdproto.OptGo, wire.AppendUint16(name, 0))
	b = append(nbdproto.Request{Command: nbdproto.CmdWrite, Flags: nbdproto.CmdFlagFUA, Length: 9}.Append(b), "some data"...)
	for _, command := range []uint16{nbdproto.CmdRead, nbdproto.CmdTrim, nbdproto.CmdCache, nbdproto.CmdWriteZeroes, nbdproto.CmdBlockStatus} {
		b = nbdproto.Request{Command: command, Offset: 1, Length: 200 * kib}.Append(b)
	}
	b = nbdproto.Request{Command: nbdproto.CmdRead, Length: 10}.Append(b)
	return nbdproto.Request{Command: nbdproto.CmdDisconnect}.Append(nbdproto.Request{Command: nbdproto.CmdFlush}.Append(b))
}

func openDescriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(entries)
}

func TestCuttingTheConnectionAtAnyByteLeaksNothing(t *testing.T) {
	m := newMemory(256 * kib)
	s := serveOne(t, m)
	script := session()
	play := func(sent []byte, received int64) {
		conn := s.connect()
		defer conn.Close()
		send(t, conn, sent)
		_, err := io.CopyN(io.Discard, conn, received)
		must(t, err)
	}
	play(nil, 1)
	s.awaitIdle()
	goroutines, descriptors := runtime.NumGoroutine(), openDescriptors(t)

	for cut := range script {
		m.cached.Store(cut%2 == 0)
		// With nothing read the server's writes fail; else it sees the end of its input.
		play(script[:cut], 0)
		conn := s.connect()
		send(t, conn, script[:cut])
		must(t, conn.CloseWrite())
		expectHangUp(t, conn)
		conn.Close()
		play(script, int64(cut))
	}
	s.awaitIdle()
	testenv.Eventually(t, "goroutines and descriptors to be released", func() bool {
		return runtime.NumGoroutine() <= goroutines && openDescriptors(t) <= descriptors
	})
}

func TestStalledExportsAndDeafClientsStarveNobody(t *testing.T) {
	const size = connectionBudget + mib
	healthy, hits := newMemory(size), &memory{data: make([]byte, size)}
	hits.cached.Store(true)
	zeroes := make([]byte, size)
	exports := map[string]*memory{"healthy": healthy, "hits": hits, "misses": {data: zeroes}}
	var gates []*gate
	for i := range 6 {
		m := &memory{data: zeroes}
		exports[fmt.Sprint("stalled", i)], gates = m, append(gates, stall(t, m))
	}
	s := serve(t, new(Server), exports)
	var flood []byte
	for range 64 {
		flood = nbdproto.Request{Command: nbdproto.CmdRead, Length: 512 * kib}.Append(flood)
	}
	for name := range exports {
		for range 4 {
			if name != "healthy" {
				conn := s.raw(name)
				send(t, conn, flood)
				defer conn.Close()
			}
		}
	}
	for _, gate := range gates {
		gate.await(t, 4)
	}
	inFlight := s.sum(func(c *conn) int64 {
		c.budget.mu.Lock()
		defer c.budget.mu.Unlock()
		return int64(c.budget.bytes)
	})
	if limit := int64(sharedBudget + 32*connectionReserve); inFlight > limit {
		t.Errorf("%d bytes are in flight, want at most %d", inFlight, limit)
	}

	// Large requests still pass, both ways, on other exports and beside the deaf clients.
	want := testenv.RandomBytes(size-1, 2)
	must(t, s.client("healthy").Write(soon(), want, 1))
	conn := s.raw("healthy")
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Offset: 1, Length: size - 1}.Append(nil))
	expectReply(t, conn, append(appendSimpleReply(nil, 0, 0), want...))
	for _, name := range []string{"hits", "misses"} {
		must(t, s.client(name).Read(soon(), want, 1))
		if !bytes.Equal(want, zeroes[1:]) {
			t.Errorf("the data of %q differs", name)
		}
	}
	// This waits for ever if a deaf client's reply keeps the pages pinned.
	must(t, s.client("hits").Write(soon(), []byte{1}, 0))
}

func TestConnectionsAreLimited(t *testing.T) {
	s := serve(t, &Server{handshakeTimeout: time.Hour}, map[string]*memory{"full": newMemory(1), "other": newMemory(1)})
	for range maxExportConnections {
		s.raw("full")
	}
	if _, err := dial(s.uri("full")); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("one client too many for an export got %v", err)
	}
	testenv.Eventually(t, "the refused client to go", func() bool { return s.sum(isServing) == maxExportConnections })
	other := s.client("other")
	for range maxConnections - maxExportConnections - 1 {
		receive(t, s.connect(), 18)
	}
	if _, err := dial(s.uri("other")); err == nil {
		t.Error("the server took one client too many")
	}
	must(t, other.Flush(soon()))
}

func TestASlowHandshakeIsCutOff(t *testing.T) {
	s := serve(t, &Server{handshakeTimeout: 10 * time.Millisecond}, nil)
	expectHangUp(t, s.connect())
}
