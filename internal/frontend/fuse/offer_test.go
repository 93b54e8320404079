package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// scanner is a thread that opens small files, each with its own text.
type scanner struct {
	*server
	made int
}

func newScanner(t *testing.T, settings setup) *scanner {
	runtime.LockOSThread()
	t.Cleanup(runtime.UnlockOSThread)
	return &scanner{server: serve(t, settings)}
}

func (s *scanner) next() (name, text string) {
	s.made++
	name, text = fmt.Sprint("f", s.made), strings.Repeat(fmt.Sprint(s.made, " "), 1+s.made*37%3000)
	write(s.t, s.below(name), text)
	return name, text
}

// wasOffered opens a file, and reports whether the kernel has its first page unread.
func (s *scanner) wasOffered(name string) bool {
	file := open(s.t, s.above(name), os.O_RDONLY)
	defer file.Close()
	var stat unix.Cachestat_t
	if err := unix.Cachestat(uint(file.Fd()), &unix.CachestatRange{Len: 1}, &stat, 0); err != nil {
		s.t.Skipf("needs cachestat: %v", err)
	}
	return stat.Cache > 0
}

// untilOffered reads files until one is offered, which it returns unread.
func (s *scanner) untilOffered(limit int) (name, text string, ok bool) {
	for range limit {
		if name, text = s.next(); s.wasOffered(name) {
			return name, text, true
		}
		expect(s.t, s.above(name), text)
	}
	return "", "", false
}

func TestAnOfferedFileIsRightAndFollowsChanges(t *testing.T) {
	s := newScanner(t, setup{Caching: PassWrites})
	for _, change := range []func(name, old string) (now string){
		func(_, old string) string { return old },
		func(name, old string) string {
			now := strings.Repeat("x", len(old))
			write(t, s.below(name), now)
			return now
		},
		func(name, old string) string {
			must(t, os.Truncate(s.above(name), 1))
			return old[:1]
		},
		func(name, old string) string {
			write(t, s.above(name), old+"more")
			return old + "more"
		},
	} {
		name, text, ok := s.untilOffered(5000)
		if !ok {
			t.Fatal("no file was offered")
		}
		expect(t, s.above(name), change(name, text))
	}
}

func TestOffersEndWhenAThreadStopsReading(t *testing.T) {
	s := newScanner(t, setup{Caching: PassWrites})
	if _, _, ok := s.untilOffered(5000); !ok {
		t.Fatal("no file was offered")
	}
	for i := range 2 * offersPerRead {
		if name, _ := s.next(); s.wasOffered(name) && i >= offersPerRead {
			t.Fatalf("a file was offered after %d that nobody read", i)
		}
	}
}

func TestADeviceThatMustSeeEachReadMakesNoOffers(t *testing.T) {
	if name, _, ok := newScanner(t, setup{Caching: KernelCache}).untilOffered(4 * opensToScan); ok {
		t.Errorf("%s was offered", name)
	}
}

// The kernel charges an offer's pages to the daemon, and not to their reader.
func TestADaemonWithNoRoomMakesNoOffers(t *testing.T) {
	if name, _, ok := newScanner(t, setup{Caching: PassWrites, FullDaemon: true}).untilOffered(20 * opensToScan); ok {
		t.Errorf("%s was offered", name)
	}
}

func TestAStalledOfferHoldsUpNothing(t *testing.T) {
	s := newScanner(t, setup{Caching: PassWrites, Stalls: true})
	resume := func() { _ = os.WriteFile(s.below("resume"), nil, 0o644) } // A failure shows as a hang.
	defer resume()
	rescue := time.AfterFunc(20*time.Second, resume)
	var name string
	var file *os.File
	for !exists(s.below("waiting")) {
		if _, _, ok := s.untilOffered(5000); !ok {
			t.Fatal("no file was offered")
		}
		name = fmt.Sprint("stalls", s.made)
		write(t, s.below(name), "old bytes")
		file = open(t, s.above(name), os.O_RDONLY)
	}
	must(t, os.Truncate(s.above("f1"), 1))
	writer := open(t, s.above(name), os.O_WRONLY)
	if !rescue.Stop() {
		t.Fatal("an open or a truncation has waited for a read that nobody asked for")
	}
	resume()
	_, err := writer.WriteString("new")
	must(t, err, writer.Close())
	if got, err := io.ReadAll(file); err != nil || string(got) != "new bytes" {
		t.Errorf("read %q (%v)", got, err)
	}
}

// The kernel pads the last page of an offer with zeroes, by the size that it had at the first.
func TestAFileThatGrowsDuringAnOfferShowsNoZeroes(t *testing.T) {
	source, err := os.MkdirTemp("/dev/shm", "ballast")
	if err != nil {
		t.Skipf("needs a source in memory, to be quick: %v", err)
	}
	t.Cleanup(func() { os.RemoveAll(source) })
	s := newScanner(t, setup{Caching: PassWrites, Source: source})
	top := open(t, s.dir, os.O_RDONLY)
	meanwhile(t, func(int) error { return top.Sync() }) // which keeps several workers going
	stat := func(fd int) error {
		return unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, new(unix.Statx_t))
	}
	text, got := strings.Repeat("x", maxOffer-100), make([]byte, maxOffer)
	for round := range 3000 {
		if round%8 == 0 {
			s.untilOffered(5000)
		}
		name := fmt.Sprint("log", round)
		write(t, s.below(name), text)
		outside, err := os.OpenFile(s.below(name), os.O_WRONLY|os.O_APPEND, 0)
		path, pathErr := unix.Open(s.above(name), pathFlags, 0)
		must(t, err, pathErr)
		grown := make(chan error)
		go func() {
			for range round % 8 {
				_ = stat(path) // This only varies the moment.
			}
			_, err := outside.WriteString("more")
			grown <- errors.Join(err, stat(path))
		}()
		fd, err := unix.Open(s.above(name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err, <-grown)
		n, err := unix.Read(fd, got)
		must(t, err, unix.Close(fd), unix.Close(path), outside.Close(), os.Remove(s.below(name)))
		if at := bytes.IndexByte(got[:n], 0); at >= 0 {
			t.Fatalf("in round %d, byte %d of %d is a zero", round, at, n)
		}
	}
}
