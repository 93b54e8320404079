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

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// session is everything that a client sends, from the greeting to the goodbye.
func session() []byte {
	name := appendString(nil, "disk")
	b := appendOption(clientFlags(), optList, nil)
	b = appendOption(b, optStructuredReply, nil)
	b = appendOption(b, optSetMetaContext, appendString(wire.AppendUint32(name, 1), allocationContext))
	b = appendOption(b, optGo, wire.AppendUint16(name, 0))
	b = append(request{command: cmdWrite, flags: cmdFlagFUA, length: 9}.append(b), "some data"...)
	for _, command := range []uint16{cmdRead, cmdTrim, cmdCache, cmdWriteZeroes, cmdBlockStatus} {
		b = request{command: command, offset: 1, length: 200 * kib}.append(b)
	}
	b = request{command: cmdRead, length: 10}.append(b)
	return request{command: cmdDisconnect}.append(request{command: cmdFlush}.append(b))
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
		flood = request{command: cmdRead, length: 512 * kib}.append(flood)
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
	send(t, conn, request{command: cmdRead, offset: 1, length: size - 1}.append(nil))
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
