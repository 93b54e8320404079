package inject

import (
	"context"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// coarseness is how late Go's timers may fire: an idle runtime waits in whole
// milliseconds, which would make an 80 µs device thirteen times slower.
const coarseness = 1500 * time.Microsecond

// alarm is a timerfd. It wakes the runtime's poller on time, and unlike
// nanosleep holds no thread meanwhile.
type alarm struct {
	file *os.File
	fd   int
	buf  [8]byte
}

var alarms sync.Pool

// wakeTime follows the median time from an alarm to its goroutine running,
// about 50 µs in a virtual machine. Alarms are set that much early, and a
// sleeper that wakes sooner than most yields for the rest.
var wakeTime atomic.Int64

const maxWakeTime = 100 * time.Microsecond

// sleepUntil returns early if life ends, and reports false if the request is
// abandoned. It notices neither in the last few milliseconds.
func sleepUntil(life context.Context, end time.Time, wait Wait) bool {
	if long := time.Until(end) - coarseness; long > coarseness {
		nearly, cancel := context.WithTimeout(life, long)
		defer cancel()
		if !wait(nearly.Done()) {
			return false
		}
	}
	if left := time.Until(end); left > 0 && life.Err() == nil {
		lead := time.Duration(wakeTime.Load())
		early := end.Add(-min(lead, left*3/4))
		waitForAlarm(early)
		time.Sleep(time.Until(early)) // nothing is left unless the alarm failed
		if time.Since(early) > lead {
			wakeTime.Store(int64(min(lead+time.Microsecond, maxWakeTime)))
		} else {
			wakeTime.Store(int64(lead - time.Microsecond))
		}
		for time.Now().Before(end) {
			runtime.Gosched()
		}
	}
	return true
}

func waitForAlarm(end time.Time) {
	a, _ := alarms.Get().(*alarm)
	if a == nil {
		fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
		if err != nil {
			return
		}
		a = &alarm{file: os.NewFile(uintptr(fd), "timerfd"), fd: fd}
	}
	defer alarms.Put(a)
	left := unix.ItimerSpec{Value: unix.NsecToTimespec(max(time.Until(end).Nanoseconds(), 1))}
	// A busy runtime looks at its timers more often than at its poller.
	if a.file.SetReadDeadline(end) == nil && unix.TimerfdSettime(a.fd, 0, &left, nil) == nil {
		_, _ = a.file.Read(a.buf[:]) // the alarm or the deadline: the time has come either way
	}
}
