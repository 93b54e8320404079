package machine

import (
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

func TestMeasuringGivesTimesAndLeavesTheThreadFree(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.CPUSet
	if err := unix.SchedGetaffinity(0, &before); err != nil {
		t.Fatal(err)
	}
	costs, err := Measure()
	if t.Logf("%+v", costs); err != nil || costs.Wake <= 0 || costs.Turn <= 0 || costs.Call <= 0 || costs.Copy(1<<19) != costs.CopyMiB/2 {
		t.Errorf("got %+v and %v", costs, err)
	}
	if err := unix.SchedGetaffinity(0, &after); err != nil || after != before {
		t.Errorf("the thread may run on %d processors, and could on %d (%v)", after.Count(), before.Count(), err)
	}
}

func TestThreadTimeIsThatOfTheThread(t *testing.T) {
	if _, err := os.Stat("/proc/self/schedstat"); err != nil {
		t.Skip("this kernel keeps no scheduler statistics")
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &before) // Linux always has it.
	got, err := ThreadTime(uint32(unix.Gettid()))
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &after)
	if err != nil || int64(got) < before.Nano() || int64(got) > after.Nano() {
		t.Errorf("got %d (%v), and not from %d to %d", got, err, before.Nano(), after.Nano())
	}
}
