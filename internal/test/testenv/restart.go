package testenv

import (
	"encoding/json"
	"errors"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// HandOver is what `ballast restart --json` prints.
type HandOver struct {
	PID          int     `json:"pid"`
	PauseSeconds float64 `json:"pause_s"`
	MovedBytes   int64   `json:"moved_bytes"`
}

// HandOver runs `ballast restart`. The new process ends with the test.
func (d *Daemon) HandOver(args ...string) (result HandOver) {
	d.tb.Helper()
	d.StopSuccessorAtEnd()
	if err := json.Unmarshal([]byte(d.Run(append([]string{"restart", "--json"}, args...)...)), &result); err != nil {
		d.tb.Fatal(err)
	}
	return result
}

// StopSuccessorAtEnd is for a test that runs `ballast restart` itself.
func (d *Daemon) StopSuccessorAtEnd() {
	if d.hasSuccessor {
		return
	}
	d.hasSuccessor = true
	ballast := Ballast(d.tb)
	d.tb.Cleanup(func() {
		var status struct{ PID int }
		output, _ := exec.Command(ballast, "status", "--json", "--admin", d.Admin).Output() // it may have been stopped
		if json.Unmarshal(output, &status) == nil && status.PID > 0 {
			EndProcess(status.PID, syscall.SIGTERM)
		}
	})
}

// EndProcess signals a process that is not the test's child, and waits for its end.
func EndProcess(pid int, signal syscall.Signal) {
	fd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return // It has ended.
	}
	defer unix.Close(fd)
	for _, signal := range []syscall.Signal{signal, syscall.SIGKILL} {
		_ = unix.PidfdSendSignal(fd, signal, nil, 0) // as above
		for deadline := time.Now().Add(waitTimeout); time.Now().Before(deadline); {
			if n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 1000); n > 0 || err != nil && !errors.Is(err, unix.EINTR) {
				return
			}
		}
	}
}
