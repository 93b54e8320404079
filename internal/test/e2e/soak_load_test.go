//go:build soak

package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// soakLoad is clients that each know what their own bytes must be.
type soakLoad struct {
	sync.WaitGroup
	*mounted
	ctx                         context.Context
	seeds                       uint64
	verified, failures, hangUps atomic.Int64
}

func (l *soakLoad) Wait() { l.WaitGroup.Wait() }

func (l *soakLoad) repeat(step func(*rand.Rand)) {
	l.seeds++
	random := rand.New(rand.NewPCG(l.seeds, 0))
	l.Go(func() {
		for l.ctx.Err() == nil && !l.t.Failed() {
			step(random)
		}
	})
}

// persist tries again after an I/O error, since faults are injected and pass.
func (l *soakLoad) persist(attempt func() error) {
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		err := attempt()
		if err == nil {
			return
		}
		l.failures.Add(1)
		if !errors.Is(err, syscall.EIO) || time.Since(start) > time.Minute {
			l.t.Error(err)
			return
		}
	}
}

func (l *soakLoad) verify(what string, from io.ReaderAt, off int, want []byte) {
	got := make([]byte, len(want))
	l.persist(func() error {
		_, err := from.ReadAt(got, int64(off))
		return err
	})
	if !bytes.Equal(got, want) {
		l.t.Errorf("%s: wrong bytes in the %d at %d, read through %T", what, len(want), off, from)
	}
	l.verified.Add(int64(len(want)))
}

func randomSpan(random *rand.Rand, first, end int) (from, to int) {
	from = first + random.IntN(end-first)
	return from, min(end, from+1+random.IntN(1<<(6+random.IntN(13))))
}

// rewrite shares a disk among three clients, whose borders lie within pages.
// Each takes NBD or the mount at random for each request.
func (l *soakLoad) rewrite(name string, expected []byte) {
	const clients = 3
	for client := range clients {
		border := func(i int) int { return min(len(expected), (len(expected)/clients+77)*i) }
		export, file := openExport(l.t, l.Daemon, name), l.open(name, os.O_RDWR)
		l.repeat(func(random *rand.Rand) {
			from, to := randomSpan(random, border(client), border(client+1))
			way := []interface {
				io.ReaderAt
				io.WriterAt
			}{export, file}[random.IntN(2)]
			switch dice := random.IntN(1000); {
			case dice == 0:
				l.persist(export.Flush)
			case dice < 20:
				clear(expected[from:to])
				l.persist(func() error { return export.(devices.Zeroer).Zero(int64(from), int64(to-from), dice%2 == 0) })
			case dice < 300:
				copy(expected[from:to], testenv.RandomBytes(to-from, byte(random.Uint32())))
				l.persist(func() error {
					_, err := way.WriteAt(expected[from:to], int64(from))
					return err
				})
			default:
				l.verify(name, way, from, expected[from:to])
			}
		})
	}
}

// readAndHangUp streams a disk through a relay that cuts each connection in
// the middle of some reply.
func (l *soakLoad) readAndHangUp(name string, expected []byte) {
	socket := testenv.SocketPath(l.t)
	relay, err := net.Listen("unix", socket)
	l.must(err)
	l.t.Cleanup(func() { relay.Close() })
	go func() {
		for {
			client, err := relay.Accept()
			if err != nil {
				return
			}
			if server, err := net.Dial("unix", l.Socket); err == nil {
				go func() { _, _ = io.Copy(server, client) }()
				_, _ = io.CopyN(client, server, size.MiB+rand.Int64N(16*size.MiB))
				server.Close()
				l.hangUps.Add(1)
			}
			client.Close()
		}
	}()
	export := openExport(l.t, &testenv.Daemon{Socket: socket}, name)
	for range 2 {
		l.repeat(func(random *rand.Rand) {
			const block, run = 32 * size.KiB, 16
			start := random.IntN(len(expected) - block*run)
			for off := start; off < start+block*run; off += block {
				l.verify(name, export, off, expected[off:off+block])
			}
		})
	}
}

// churnFiles replaces files by renaming, and reads them back.
func (l *soakLoad) churnFiles(dir string) {
	for client := range 2 {
		files := map[string][]byte{}
		l.repeat(func(random *rand.Rand) {
			path := l.path(fmt.Sprintf("%s/%d-%d", dir, client, random.IntN(40)))
			if files[path] == nil || random.IntN(4) == 0 {
				files[path] = testenv.RandomBytes(1+random.IntN(256*size.KiB), byte(random.Uint32()))
				l.persist(func() error { return os.WriteFile(path+".new", files[path], 0o600) })
				l.persist(func() error { return os.Rename(path+".new", path) })
			}
			l.persist(func() error {
				file, err := os.Open(path)
				if err == nil {
					l.verify(path, file, 0, files[path])
					err = file.Close()
				}
				return err
			})
		})
	}
}
