package cache

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// badStart fails every write below an offset, after a delay.
type badStart struct {
	*memStore
	end   int64
	delay time.Duration
}

func (s badStart) WriteAt(p []byte, off int64) (int, error) {
	if off < s.end {
		time.Sleep(s.delay)
		return 0, errInjected
	}
	return s.memStore.WriteAt(p, off)
}

func TestFailingRunsDoNotHideAWritablePage(t *testing.T) {
	for _, delay := range []time.Duration{0, 20 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			source := badStart{newMemStore(256 * page), 140 * page, delay}
			o := open(t, newCache(t, Config{Size: 1024 * page}), writeBack, source, 256*page)
			data := randomBytes(1, page)
			for i := range int64(70) {
				write(t, o, 2*i*page, data)
			}
			write(t, o, 200*page, data)
			began := time.Now()
			if err := o.Flush(); !errors.Is(err, errInjected) || time.Since(began) > 4*delay { // in virtual time
				t.Errorf("the flush returned %v after %v", err, time.Since(began))
			}
			time.Sleep(500 * delay)
			wantBytes(t, "the source", source.contents()[200*page:][:page], data)
			_ = o.cache.Close() // it repeats the failure
			time.Sleep(2 * delay)
		})
	}
}

// failsOneFlush reports its failure once, as the kernel does.
type failsOneFlush struct {
	*memStore
	failed           atomic.Bool
	entered, release chan struct{}
}

func (s *failsOneFlush) Flush() error {
	if s.failed.Swap(true) {
		return nil
	}
	close(s.entered)
	<-s.release
	return errInjected
}

func TestAnotherFlushDoesNotUseUpTheWritersError(t *testing.T) {
	source := &failsOneFlush{memStore: newMemStore(page), entered: make(chan struct{}), release: make(chan struct{})}
	o := open(t, newCache(t, Config{Size: 16 * page}), PartitionConfig{}, source, page)
	var flushers sync.WaitGroup
	expectFailure := func(name string, err error) {
		if !errors.Is(err, errInjected) {
			t.Errorf("%s returned %v", name, err)
		}
	}
	flushers.Go(func() { expectFailure("FlushRange", o.FlushRange(0, page)) })
	<-source.entered
	flushers.Go(func() { expectFailure("Flush", o.Flush()) })
	close(source.release)
	flushers.Wait()
	must(t, o.Flush())
}
