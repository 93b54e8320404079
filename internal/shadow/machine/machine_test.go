package machine

import (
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
