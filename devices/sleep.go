package devices

import (
	"os"
	"sync"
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

// sleepUntil reports false if either channel ended the sleep early.
func sleepUntil(end time.Time, stop, alsoStop <-chan struct{}) bool {
	if long := time.Until(end) - coarseness; long > coarseness {
		timer := time.NewTimer(long)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-stop:
			return false
		case <-alsoStop:
			return false
		}
	}
	if time.Until(end) > 0 {
		waitForAlarm(end)
		time.Sleep(time.Until(end)) // nothing is left unless the alarm failed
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
