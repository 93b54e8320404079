package testenv

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
)

// nobody is the id of the user and the group that own nothing.
const nobody = 65534

// AsNobody returns a ballast command that has only the given capabilities.
func AsNobody(tb testing.TB, capabilities []uintptr, args ...string) *exec.Cmd {
	tb.Helper()
	NeedRoot(tb)
	binary, err := os.Open(Ballast(tb))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { binary.Close() })
	cmd := exec.Command("/proc/self/fd/3", args...)
	cmd.ExtraFiles, cmd.Dir = []*os.File{binary}, "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: capabilities}
	return cmd
}
