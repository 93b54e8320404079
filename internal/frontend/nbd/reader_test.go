package nbd

import (
	"math/rand/v2"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

// missBehindARunner returns a connection whose runner is stuck in a miss with
// cookie 1. Later reads hit.
func missBehindARunner(t *testing.T) (*testServer, *net.UnixConn, *gate) {
	before := runtime.GOMAXPROCS(2)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
	m := &memory{data: []byte("a")}
	gate := stall(t, m)
	s := serveOne(t, m)
	conn := s.raw("disk")
	m.cached.Store(true)
	for s.runners.Load() == 0 {
		expectHit(t, conn)
	}
	m.cached.Store(false)
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 1, Length: 1}.Append(nil))
	gate.await(t, 1)
	m.cached.Store(true)
	return s, conn, gate
}

func expectHit(t *testing.T, conn net.Conn) {
	t.Helper()
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 2, Length: 1}.Append(nil))
	expectReply(t, conn, append(appendSimpleReply(nil, 2, 0), 'a'))
}

func TestHitsOvertakeARunnersMiss(t *testing.T) {
	s, conn, gate := missBehindARunner(t)
	for range 3 * calmRequests {
		expectHit(t, conn)
	}
	gate.open()
	expectReply(t, conn, append(appendSimpleReply(nil, 1, 0), 'a'))
	expectHit(t, conn)
	testenv.Eventually(t, "the runner to leave an idle client", func() bool { return s.runners.Load() == 0 })
	expectHit(t, conn)
}

func TestARunnersMissIsAnsweredAfterTheGoodbye(t *testing.T) {
	_, conn, gate := missBehindARunner(t)
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdDisconnect}.Append(nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 2, Length: 1}.Append(nil)))
	expectReply(t, conn, append(appendSimpleReply(nil, 2, 0), 'a'))
	gate.open()
	expectReply(t, conn, append(appendSimpleReply(nil, 1, 0), 'a'))
	if n, err := conn.Read(make([]byte, 1)); !isHangUp(err) {
		t.Errorf("after the last reply came %d bytes and %v", n, err)
	}
}

// The client changes its depth and pauses, so that the readers change places often.
func TestEveryRequestIsAnsweredOnceAsReadersChange(t *testing.T) {
	m := newMemory(256)
	conn := serveOne(t, m).raw("disk")
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 3000 {
		depth := 1
		if random.IntN(calmRequests) == 0 {
			depth += random.IntN(40)
		}
		var unanswered uint64
		for cookie := range uint64(depth) {
			m.cached.Store(random.IntN(4) > 0)
			send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Cookie: cookie, Offset: int64(cookie), Length: 1}.Append(nil))
			unanswered |= 1 << cookie
		}
		if round%200 == 0 {
			time.Sleep(briefWait)
		}
		for range depth {
			reply := receive(t, conn, nbdproto.SimpleReplySize+1)
			cookie := wire.Uint64(reply[8:])
			if unanswered&(1<<cookie) == 0 || reply[nbdproto.SimpleReplySize] != m.data[cookie] {
				t.Fatalf("round %d: the reply %x answers no request", round, reply)
			}
			unanswered &^= 1 << cookie
		}
	}
}
