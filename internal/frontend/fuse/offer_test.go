package fuse

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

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
