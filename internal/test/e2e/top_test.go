package e2e

import (
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestTopInATerminal(t *testing.T) {
	daemon := testenv.Serve(t, "--cache", "1MiB", "a="+testenv.SparseFile(t, size.MiB))
	readWhole(t, openExport(t, daemon, "a"))
	daemon.Run("fault", "a", "--slow", "2x")
	socket := testenv.SocketPath(t)
	tmux := func(args ...string) string {
		return testenv.Run(t, "tmux", append([]string{"-u", "-f", "/dev/null", "-S", socket}, args...)...)
	}
	see := func(want string) (screen string) {
		t.Helper()
		testenv.Eventually(t, want, func() bool {
			screen = tmux("capture-pane", "-p", "-e")
			return strings.Contains(screen, want)
		})
		return screen
	}
	top := testenv.Ballast(t) + " top --interval 50ms --admin " + daemon.Admin
	tmux("new-session", "-d", "-x", "80", "-y", "24", "NO_COLOR= "+top+"; NO_COLOR=1 "+top+"; echo ended with $?; sleep 60")
	t.Cleanup(func() { tmux("kill-server") })

	const red = "\x1b[31m"
	see(red + "Injected fault")
	tmux("resize-window", "-x", "160", "-y", "10")
	see(strings.Repeat("█", 60))

	tmux("send-keys", "q")
	testenv.Eventually(t, "a view without colour", func() bool { return !strings.Contains(see("Injected fault"), red) })
	daemon.Kill()
	see("no daemon listens")
	daemon.Restart()
	see("0B of 1MiB")
	tmux("send-keys", "q")
	see("ended with 0")

	expectRefusal(t, 2, "needs a terminal", testenv.Ballast(t), "top", "--admin", daemon.Admin)
}
