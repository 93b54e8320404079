package nbd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/certdir"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestRandomRequestsMatchAByteArray(t *testing.T) {
	const regions, region = 4, 3*mib + 1
	certificates := testenv.Certificates(t)
	for _, scheme := range []string{"nbd", "nbds"} {
		t.Run(scheme, func(t *testing.T) {
			m, server, suffix := newMemory(regions*region), new(Server), ""
			want := bytes.Clone(m.data)
			if scheme == "nbds" {
				var err error
				server.TLS, err = certdir.Server(certificates)
				must(t, err)
				suffix = "&tls-certificates=" + certificates
			}
			s := serve(t, server, map[string]*memory{"disk": m})
			client, err := dial(strings.Replace(s.uri("disk"), "nbd", scheme, 1) + suffix)
			must(t, err)
			defer client.Close()

			var workers sync.WaitGroup
			for i := range regions {
				random := rand.New(rand.NewPCG(uint64(i), 1))
				workers.Go(func() {
					for step := range 60 {
						m.cached.Store(random.IntN(2) == 0)
						length := 1 + random.IntN(region>>(step%12))
						off := i*region + random.IntN(region-length+1)
						if err := changeAndCompare(client, want[off:][:length], int64(off), random); err != nil {
							t.Error(err)
							return
						}
					}
				})
			}
			workers.Wait()
			must(t, client.Flush(soon()))
			m.mu.RLock() // the race detector cannot see that the replies ordered the writes
			defer m.mu.RUnlock()
			if !bytes.Equal(m.data, want) {
				t.Error("the export differs")
			}
		})
	}
}

func changeAndCompare(client *nbdclient.Client, want []byte, off int64, random *rand.Rand) (err error) {
	switch random.IntN(4) {
	case 0:
		clear(want)
		err = client.Zero(soon(), off, int64(len(want)), true)
	case 1:
		copy(want, testenv.RandomBytes(len(want), byte(off)))
		err = client.Write(soon(), want, off)
	}
	got := make([]byte, len(want))
	if err = errors.Join(err, client.Read(soon(), got, off)); err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%d bytes at %d differ", len(want), off)
	}
	return err
}

func TestSimpleRepliesOfEverySize(t *testing.T) {
	m := newMemory(connectionBudget + 2*mib)
	conn := serveOne(t, m).raw("disk")
	for _, cached := range []bool{false, true} {
		m.cached.Store(cached)
		for _, length := range []int64{0, 1, maxBatchedRead, maxBatchedRead + 1, 5 * mib, connectionBudget + 1001} {
			send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 7, Offset: 3, Length: length}.Append(nil))
			expectReply(t, conn, append(appendSimpleReply(nil, 7, 0), m.data[3:][:length]...))
		}
	}
}

func TestAHitOvertakesAMiss(t *testing.T) {
	m := newMemory(mib)
	gate := stall(t, m)
	conn := serveOne(t, m).raw("disk")
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 1, Length: 1}.Append(nil))
	gate.await(t, 1)
	m.cached.Store(true)
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 2, Length: 1}.Append(nil))
	expectReply(t, conn, append(appendSimpleReply(nil, 2, 0), m.data[0]))
	gate.open()
	expectReply(t, conn, append(appendSimpleReply(nil, 1, 0), m.data[0]))
}

func TestEachCommandReachesTheExport(t *testing.T) {
	m := newMemory(mib)
	calls := make(chan string, 10)
	m.before = func(call string, off, length int64) error {
		calls <- fmt.Sprint(call, " ", off, "+", length)
		return nil
	}
	conn := serveOne(t, m).raw("disk")
	for want, r := range map[string]nbdproto.Request{
		"write 5+2":          {Command: nbdproto.CmdWrite},
		"write 5+2, fua 5+2": {Command: nbdproto.CmdWrite, Flags: nbdproto.CmdFlagFUA},
		"punch 5+2, fua 5+2": {Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.CmdFlagFUA},
		"zero 5+2":           {Command: nbdproto.CmdWriteZeroes, Flags: nbdproto.CmdFlagNoHole},
		"trim 5+2, fua 5+2":  {Command: nbdproto.CmdTrim, Flags: nbdproto.CmdFlagFUA},
		"prefetch 5+2":       {Command: nbdproto.CmdCache, Flags: nbdproto.CmdFlagFUA},
		"flush 0+0":          {Command: nbdproto.CmdFlush},
	} {
		if r.Command != nbdproto.CmdFlush {
			r.Offset, r.Length = 5, 2
		}
		send(t, conn, r.Append(nil))
		if r.Command == nbdproto.CmdWrite {
			send(t, conn, []byte("ab"))
		}
		expectReply(t, conn, appendSimpleReply(nil, 0, 0))
		var got []string
		for len(calls) > 0 {
			got = append(got, <-calls)
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("the export saw %q before the reply, want %q", got, want)
		}
	}
}

func TestAnExportsErrorReachesTheClient(t *testing.T) {
	for cause, want := range map[error]syscall.Errno{
		syscall.ENOSPC: syscall.ENOSPC, syscall.EDQUOT: syscall.ENOSPC, syscall.EROFS: syscall.EPERM,
		syscall.EINVAL: syscall.EINVAL, syscall.ETIMEDOUT: syscall.EIO, io.EOF: syscall.EIO,
	} {
		m := newMemory(3 * mib)
		m.before = func(call string, off, length int64) error {
			if call == "flush" || off <= mib && mib < off+length { // one piece of three
				return fmt.Errorf("/secret/path: %w", cause)
			}
			return nil
		}
		client, data := serveOne(t, m).client("disk"), make([]byte, 3*mib)
		_, _, extentErr := client.Extent(soon(), mib, 1)
		for i, err := range []error{
			client.Read(soon(), data[:1], mib), client.Read(soon(), data, 0), client.Write(soon(), data, 0),
			client.Zero(soon(), mib, 1, true), client.Trim(soon(), mib, 1), client.Flush(soon()), extentErr,
		} {
			if !errors.Is(err, want) || strings.Contains(err.Error(), "secret") {
				t.Errorf("for %v request %d returned %v, want %v", cause, i, err, want)
			}
		}
		must(t, client.Read(soon(), data[:1], 0))
	}
}

func TestAFailedFUAFailsTheWrite(t *testing.T) {
	m := newMemory(mib)
	m.before = func(call string, _, _ int64) error { return map[string]error{"fua": syscall.EIO}[call] }
	conn := serveOne(t, m).raw("disk")
	send(t, conn, append(nbdproto.Request{Command: nbdproto.CmdWrite, Flags: nbdproto.CmdFlagFUA, Length: 1}.Append(nil), 0))
	expectReply(t, conn, appendSimpleReply(nil, 0, syscall.EIO))
}

func TestAStreamedReplyNeverPassesOffBadData(t *testing.T) {
	const length = connectionBudget + mib
	for _, failing := range []string{"prefetch", "read"} {
		m := newMemory(length)
		m.before = func(call string, off, n int64) error {
			if call == failing && off+n > mib {
				return syscall.EIO
			}
			return nil
		}
		conn := serveOne(t, m).raw("disk")
		send(t, conn, nbdproto.Request{Command: nbdproto.CmdRead, Length: length}.Append(nil))
		if failing == "prefetch" {
			expectReply(t, conn, appendSimpleReply(nil, 0, syscall.EIO))
		} else if n, err := io.Copy(io.Discard, conn); err != nil || n > nbdproto.SimpleReplySize+mib {
			t.Errorf("the client got %d bytes and %v, want a hang-up at the bad data", n, err)
		}
	}
}

func TestShutdownFinishesRequestsInFlight(t *testing.T) {
	m := newMemory(mib)
	gate := stall(t, m)
	s := serveOne(t, m)
	busy, idle, greeting := s.raw("disk"), s.raw("disk"), s.connect()
	receive(t, greeting, 18)
	// One write is in the export, and the payload of another is half sent.
	send(t, busy, append(nbdproto.Request{Command: nbdproto.CmdWrite, Cookie: 1, Length: 1}.Append(nil), 'a'))
	send(t, busy, append(nbdproto.Request{Command: nbdproto.CmdWrite, Cookie: 1, Offset: 1, Length: 2}.Append(nil), 'b'))
	testenv.Eventually(t, "both writes to start", func() bool { return s.sum(func(c *conn) int64 { return c.unanswered.Load() }) == 2 })

	stopped := make(chan error)
	go func() { stopped <- s.Shutdown(context.Background()) }()
	expectHangUp(t, idle)
	expectHangUp(t, greeting)
	testenv.Eventually(t, "the drain to start", func() bool { return s.sum(isServing) == 0 })
	send(t, busy, nbdproto.Request{Command: nbdproto.CmdFlush, Cookie: 2}.Append([]byte{'c'}))
	gate.open()
	expectReply(t, busy, appendSimpleReply(appendSimpleReply(nil, 1, 0), 1, 0))
	if late, _ := io.ReadAll(busy); len(late) > 0 {
		t.Errorf("a request that came after the shutdown began got the answer %x", late)
	}
	must(t, <-stopped)
	if string(m.data[:3]) != "abc" {
		t.Errorf("the export holds %q", m.data[:3])
	}
}

func isServing(c *conn) int64 {
	if c.draining.Load() {
		return 0
	}
	return 1
}

func (s *testServer) sum(count func(*conn) int64) (total int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		total += count(c)
	}
	return total
}

func TestShutdownGivesUpOnAStalledExport(t *testing.T) {
	m := newMemory(mib)
	gate := stall(t, m)
	s := serveOne(t, m)
	conn := s.raw("disk")
	send(t, conn, nbdproto.Request{Command: nbdproto.CmdFlush}.Append(nil))
	gate.await(t, 1)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if err := s.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Shutdown returned %v", err)
	}
	expectHangUp(t, conn)
}

func TestExportsComeAndGo(t *testing.T) {
	s := serveOne(t, newMemory(1))
	only := s.client("")
	must(t, s.Add("other", newMemory(2).volume()))
	if s.Add("other", newMemory(3).volume()) == nil || s.Remove(t.Context(), "absent") == nil {
		t.Error("a name was added twice, or an absent one removed")
	}
	if _, err := dial(s.uri("")); err == nil || !strings.Contains(err.Error(), "other") {
		t.Errorf("with two exports, the default one gave %v, want their names", err)
	}
	other := s.client("other")
	if s.Connections("disk") != 1 || only.Info().Size != 1 || other.Info().Size != 2 {
		t.Errorf("the clients see %+v and %+v", only.Info(), other.Info())
	}
	must(t, s.Remove(t.Context(), "disk"))
	if err := only.Flush(soon()); !errors.Is(err, nbdclient.ErrDisconnected) {
		t.Errorf("a removed export's client got %v", err)
	}
	if _, err := dial(s.uri("disk")); err == nil {
		t.Error("a removed export still takes clients")
	}
	must(t, other.Flush(soon()))
}
