package steer

import (
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// limitGarbage keeps the heap small. Whatever the daemon takes is lost to the
// cache, and it makes little garbage, so to collect more often costs little.
func limitGarbage() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(20)
	}
}

// hurry raises the daemon's priority where it may, unless the user has lowered
// it. Whenever it is late, the kernel evicts the pages that it was protecting.
func hurry() {
	const nice = -10
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		// The system call gives 20 minus the nice value. New threads inherit it.
		if inverse, err := unix.Getpriority(unix.PRIO_PROCESS, id); err == nil && 20-inverse <= 0 && 20-inverse > nice {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, nice)
		}
	}
}

// shedStartUp gives back what only the start needed: the kernel's types, which
// loading the probes reads, and the code of the other commands.
func shedStartUp() {
	debug.FreeOSMemory()
	program, _ := os.Executable()
	maps, _ := os.ReadFile("/proc/self/smaps")
	var start, end uintptr
	unchanging := false
	for line := range strings.Lines(string(maps)) {
		var mode string
		switch fields := strings.Fields(line); {
		case !strings.HasSuffix(fields[0], ":"):
			_, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &mode)
			unchanging = err == nil && !strings.Contains(mode, "w") && strings.HasSuffix(line, " "+program+"\n")
		// Without private copies of its pages, a mapping faults the same bytes in again.
		case unchanging && fields[0] == "Anonymous:" && fields[1] == "0":
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED)
		}
	}
}
