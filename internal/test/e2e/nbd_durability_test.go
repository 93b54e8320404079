package e2e

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func dialNBD(t *testing.T, uri string) *nbdclient.Client {
	t.Helper()
	parsed, err := nbdclient.ParseURI(uri)
	if err != nil {
		t.Fatal(err)
	}
	client, err := nbdclient.Dial(t.Context(), parsed)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

func inAMinute() time.Time { return time.Now().Add(time.Minute) }

// A ledger records the writes to one region. Each fills a range with its own
// number, higher than those before, so after a crash every byte must lie between
// the last number promised for it and the last one sent.
type ledger struct {
	start                 int64
	sent, acked, promised []byte
}

// The regions meet inside pages.
const ledgerLength, ledgers = 500_001, 8

// crashTest writes from several connections until it ends the daemon.
type crashTest struct {
	// ackIsPromise is set where every acknowledged write must survive. Otherwise
	// only those flushed or written with FUA must.
	ackIsPromise bool
	writes       atomic.Int64
}

func (c *crashTest) write(l *ledger, writer, flusher *nbdclient.Client, random *rand.Rand) error {
	for number := 1; number <= 255; number++ {
		off := random.IntN(ledgerLength)
		data := bytes.Repeat([]byte{byte(number)}, 1+random.IntN(min(ledgerLength-off, 1<<(9+number%8))))
		write, fua := writer.Write, random.IntN(8) == 0
		if fua {
			write = writer.WriteFUA
		}
		copy(l.sent[off:], data)
		if err := write(inAMinute(), data, l.start+int64(off)); err != nil {
			return err
		}
		copy(l.acked[off:], data)
		if fua || c.ackIsPromise {
			copy(l.promised[off:], data)
		}
		c.writes.Add(1)
		if random.IntN(40) == 0 {
			if err := flusher.Flush(inAMinute()); err != nil {
				return err
			}
			copy(l.promised, l.acked)
		}
	}
	return nil
}

func (c *crashTest) run(t *testing.T, option string, seed uint64, end func(*testenv.Daemon)) {
	disk := testenv.SparseFile(t, ledgers*ledgerLength)
	daemon := testenv.Serve(t, "--cache", "2MiB", "disk="+disk+option)
	clients := []*nbdclient.Client{dialNBD(t, daemon.URI("disk")), dialNBD(t, daemon.URI("disk"))}
	var all []*ledger
	var writers sync.WaitGroup
	for i := range ledgers {
		l := &ledger{int64(i) * ledgerLength, make([]byte, ledgerLength), make([]byte, ledgerLength), make([]byte, ledgerLength)}
		all = append(all, l)
		writers.Go(func() {
			err := c.write(l, clients[i%2], clients[1-i%2], rand.New(rand.NewPCG(seed, uint64(i))))
			if err != nil && !errors.Is(err, nbdclient.ErrDisconnected) {
				t.Error(err)
			}
		})
	}
	point := 20 + rand.New(rand.NewPCG(seed, ledgers)).Int64N(1000)
	daemon.Await("the writes", func() bool { return c.writes.Load() >= point })
	end(daemon)
	writers.Wait()

	stored := testenv.ReadFile(t, disk)
	if len(stored) != ledgers*ledgerLength {
		t.Fatalf("the file now has %d bytes", len(stored))
	}
	for _, l := range all {
		for i, got := range stored[l.start:][:ledgerLength] {
			if got < l.promised[i] || got > l.sent[i] {
				t.Fatalf("seed %d: byte %d is from write %d, want %d to %d", seed, l.start+int64(i), got, l.promised[i], l.sent[i])
			}
		}
	}

	// A successor takes over the sockets and the device, and serves what is stored.
	daemon.Restart()
	served := make([]byte, len(stored))
	if err := dialNBD(t, daemon.URI("disk")).Read(inAMinute(), served, 0); err != nil || !bytes.Equal(served, stored) {
		t.Errorf("after a restart the export differs from the file (%v)", err)
	}
}

func TestKillLosesNoAcknowledgedWrite(t *testing.T) {
	for seed := range uint64(2) {
		(&crashTest{ackIsPromise: true}).run(t, "", seed, (*testenv.Daemon).Kill)
	}
}

func TestKillUnderWriteBackLosesNothingFlushed(t *testing.T) {
	for seed := range uint64(6) {
		new(crashTest).run(t, ",writeback", seed, (*testenv.Daemon).Kill)
	}
}

func TestSIGTERMUnderWriteBackLosesNoAcknowledgedWrite(t *testing.T) {
	(&crashTest{ackIsPromise: true}).run(t, ",writeback", 1, func(daemon *testenv.Daemon) {
		if err := daemon.Stop(); err != nil {
			t.Errorf("the daemon ended with %v", err)
		}
		for _, socket := range []string{daemon.Socket, strings.TrimPrefix(daemon.Admin, "unix:")} {
			if _, err := os.Lstat(socket); err == nil {
				t.Errorf("%s was left behind", socket)
			}
		}
	})
}

func TestSIGTERMFinishesARequestInFlight(t *testing.T) {
	dir := t.TempDir()
	origin := testenv.NBDKit(t, "eval", "get_size=echo 1M",
		"pread=touch "+dir+"/asked; until [ -e "+dir+"/answer ]; do sleep 0.02; done; yes | head -c $3")
	daemon := testenv.Serve(t, "--cache", "1MiB", "disk="+origin.URI)
	client, data, result := dialNBD(t, daemon.URI("disk")), make([]byte, 2), make(chan error)
	go func() { result <- client.Read(inAMinute(), data, 0) }()
	daemon.Await("the read to reach the origin", func() bool {
		_, err := os.Stat(dir + "/asked")
		return err == nil
	})
	daemon.Signal(syscall.SIGTERM)
	daemon.Await("the daemon to stop listening", func() bool {
		conn, err := net.Dial("unix", daemon.Socket)
		if err == nil {
			conn.Close()
		}
		return err != nil
	})
	if err := os.WriteFile(dir+"/answer", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(<-result, daemon.Wait()); err != nil || string(data) != "y\n" {
		t.Errorf("read %q: %v", data, err)
	}
}

func TestARemoteSourceThatRestarts(t *testing.T) {
	disk, want := testenv.RandomFile(t, 8*size.MiB, 1), testenv.RandomBytes(8*size.MiB, 1)
	origin := testenv.NBDKit(t, "file", disk)
	daemon := testenv.Serve(t, "--cache", "1MiB", "nas="+origin.URI)
	client := dialNBD(t, daemon.URI("nas"))
	write := func(text string) error {
		copy(want[4090:], text)
		return client.Write(inAMinute(), []byte(text), 4090)
	}
	restart := func() {
		origin.Kill()
		origin = testenv.NBDKitAt(t, origin.Socket, "file", disk)
	}

	if err := errors.Join(write("before a flush"), client.Flush(inAMinute())); err != nil {
		t.Fatal(err)
	}
	restart()
	got := make([]byte, len(want))
	if err := errors.Join(client.Read(inAMinute(), got, 0), client.Flush(inAMinute())); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("after the origin's restart the export differs (%v)", err)
	}

	if err := write("never flushed"); err != nil {
		t.Fatal(err)
	}
	restart()
	if err := client.Flush(inAMinute()); !errors.Is(err, syscall.EIO) {
		t.Errorf("a flush of writes that the origin may have lost returned %v", err)
	}
	if err := errors.Join(write("written once more"), client.Flush(inAMinute())); err != nil || !bytes.Equal(testenv.ReadFile(t, disk), want) {
		t.Errorf("the origin's file differs (%v)", err)
	}
}

func TestADeviceErrorIsNeverCached(t *testing.T) {
	trigger, want := testenv.SparseFile(t, 0), testenv.RandomBytes(8192, 1)
	origin := testenv.NBDKit(t, "--filter=error", "file", testenv.RandomFile(t, 8192, 1), "error=ENOSPC", "error-rate=100%", "error-file="+trigger)
	client, got := dialNBD(t, testenv.Serve(t, "--cache", "1MiB", "nas="+origin.URI).URI("nas")), make([]byte, 8192)
	// The pages are missing the first time, and cached the second.
	for _, cached := range []bool{false, true} {
		if err := client.Read(inAMinute(), got, 0); cached != (err == nil) {
			t.Errorf("a read of a failing device, cached %v, returned %v", cached, err)
		}
		if err := client.Write(inAMinute(), make([]byte, 4096), 0); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a write to a full device returned %v", err)
		}
		os.Remove(trigger)
		if err := client.Read(inAMinute(), got, 0); err != nil || !bytes.Equal(got, want) {
			t.Errorf("the data differs once the device has recovered (%v)", err)
		}
		if err := os.WriteFile(trigger, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
}
