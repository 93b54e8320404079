package fuse

import (
	"bytes"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// procFile names a file that describes a thread.
func procFile(thread uint32, name string) string {
	return "/proc/" + strconv.Itoa(int(thread)) + "/" + name
}

// statusOf returns what /proc says of a thread, or nothing if it is gone or in
// a namespace that the daemon cannot see.
func statusOf(thread uint32) []byte {
	text, _ := os.ReadFile(procFile(thread, "status"))
	return text
}

func field(status []byte, name string) []string {
	_, rest, _ := bytes.Cut(status, []byte("\n"+name+":"))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	return strings.Fields(string(line))
}

// pathCalls change the attributes of a file that they name by a path. Some
// architectures have older ones too.
var pathCalls = append([]int{
	unix.SYS_TRUNCATE, unix.SYS_FCHMODAT, unix.SYS_FCHMODAT2, unix.SYS_FCHOWNAT, unix.SYS_UTIMENSAT,
	unix.SYS_SETXATTR, unix.SYS_LSETXATTR, unix.SYS_REMOVEXATTR, unix.SYS_LREMOVEXATTR,
}, legacyPathCalls...)

// namesAPath reports whether a thread that is changing a file's attributes named
// it by a path. It reports false if the daemon may not see the thread's call.
func namesAPath(thread uint32) bool {
	// The thread is running for a moment after it has sent its request.
	for pause := 10 * time.Microsecond; pause < time.Second; pause *= 2 {
		text, _ := os.ReadFile(procFile(thread, "syscall"))
		words := strings.Fields(string(text))
		if len(words) == 1 && words[0] == "running" {
			time.Sleep(pause)
			continue
		}
		if len(words) < 3 {
			break
		}
		call, _ := strconv.Atoi(words[0])
		isFutimens := call == unix.SYS_UTIMENSAT && words[2] == "0x0"
		return slices.Contains(pathCalls, call) && !isFutimens
	}
	return false
}

// dying reports whether a signal is about to end a thread.
func dying(thread uint32) bool {
	pending := field(statusOf(thread), "SigPnd")
	if len(pending) == 0 {
		return false
	}
	signals, _ := strconv.ParseUint(pending[0], 16, 64)
	return signals&(1<<(unix.SIGKILL-1)) != 0
}

// await waits for done, and reports false if the caller is killed first. Other
// signals must not fail a request: programs expect no EINTR from a file.
func await(done, interrupted <-chan struct{}, thread uint32) bool {
	select {
	case <-done:
		return true
	case <-interrupted:
	}
	// The kernel tells of the first signal only.
	poll := time.NewTicker(100 * time.Millisecond)
	defer poll.Stop()
	for {
		select {
		case <-done:
			return true
		case <-poll.C:
			if dying(thread) {
				return false
			}
		}
	}
}
