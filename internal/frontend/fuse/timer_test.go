package fuse

import (
	"testing"
	"time"
)

func TestALazyTimerFiresUnlessStopped(t *testing.T) {
	fired := make(chan string, 3)
	set := func(name string, delay time.Duration) *lazyTimer { return afterLazily(delay, func() { fired <- name }) }
	stopped := set("stopped", lazyTime)
	stopped.Stop()
	if stopped.Stop() {
		t.Error("a timer was stopped twice")
	}
	set("hurried", time.Hour).Reset(0)
	set("left", 3*lazyTime)
	for range 2 {
		if name := <-fired; name == "stopped" {
			t.Error("a stopped timer fired")
		}
	}
}
