package handover

import (
	"os/exec"
	"testing"
)

func TestASuccessorThatHasDiedIsLeftToBeReaped(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), "sh", "-c", "exit 7")
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	<-Exited(cmd.Process)
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 7 {
		t.Fatalf("its exit status is lost: %v", err)
	}
}
