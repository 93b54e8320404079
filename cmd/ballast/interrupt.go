package main

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"
)

// A signal cancels the command's context. A command that is blocked, on a pipe
// or on a hung file system, never sees that, so the process exits by itself.
const defaultTimeToStop = 2 * time.Second

var timeToStop atomic.Int64

// allowToStop gives a command that has something to save or undo that much
// longer after a signal. Call it once there is such a thing.
func allowToStop(extra time.Duration) { timeToStop.Store(int64(extra)) }

func exitIfStuck() {
	time.Sleep(defaultTimeToStop)
	time.Sleep(time.Duration(timeToStop.Load()))
	go fmt.Fprintln(os.Stderr, "ballast: interrupted") // the pipe may be full
	time.Sleep(100 * time.Millisecond)
	os.Exit(1)
}
