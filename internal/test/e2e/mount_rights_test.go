package e2e

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const someUser, someGroup = 40001, 40002

// userCommand runs a script in dir, as an ordinary user with some capabilities.
func userCommand(dir string, capabilities []uintptr, script string) *exec.Cmd {
	cmd := exec.Command("bash", "-ec", `cd "$0"; `+script, dir)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: someUser, Gid: someGroup}, AmbientCaps: capabilities}
	return cmd
}

func (s *twoSides) asUser(capabilities []uintptr, script string) (string, error) {
	output, err := userCommand(s.above, capabilities, script).CombinedOutput()
	return string(output), err
}

func TestCallersKeepTheirCapabilitiesAndGainNone(t *testing.T) {
	testenv.NeedRoot(t)
	s := serveTwoSides(t, testenv.PublicDir(t), "", "--allow-other")
	s.script(`cd "$S"; mkdir -m700 closed; echo secret >closed/f; chmod 600 closed/f; : >f`)
	for _, c := range []struct {
		capability uintptr
		script     string
	}{
		{unix.CAP_DAC_READ_SEARCH, "tar cf - closed | grep -q secret"},
		{unix.CAP_DAC_OVERRIDE, "echo >>closed/f; mkdir closed/d"},
		{unix.CAP_FOWNER, "chmod 664 f"},
		{unix.CAP_CHOWN, "chown 123 f"},
	} {
		if output, err := s.asUser([]uintptr{c.capability}, c.script); err != nil {
			t.Errorf("%s, with its capability: %v: %s", c.script, err, output)
		}
		if _, err := s.asUser([]uintptr{unix.CAP_KILL}, c.script); err == nil {
			t.Errorf("%s worked without its capability", c.script)
		}
	}
	// The kernel still has the old mode, so only the source can refuse. Anyone has
	// every capability in a user namespace of their own.
	for _, reader := range []string{"cat", "unshare --user --map-root-user cat"} {
		s.script(`echo secret >"$S/g"; chmod 644 "$M/g"; cat "$M/g"; chmod 600 "$S/g"`)
		if output, _ := s.asUser(nil, reader+" g"); strings.Contains(output, "secret") {
			t.Errorf("%s read a private file", reader)
		}
	}
}

func TestADirectoryThatWasClosedOutsideKeepsUsersOut(t *testing.T) {
	testenv.NeedRoot(t)
	s := serveTwoSides(t, testenv.PublicDir(t), "", "--allow-other")
	for _, script := range []string{"cat d/new", "cat d/e/f", "cat d/e/link", "ls d/e"} {
		s.script(`cd "$S"; rm -rf d; mkdir -p d/e; : >d/e/f; : >d/e/g; ln d/e/g d/e/link; cat "$M"/d/e/*; chmod 700 d; : >d/new`)
		if _, err := s.asUser(nil, script); err == nil {
			t.Errorf("%s got in", script)
		}
	}
	// A working directory below the closed one stays usable, as it does on the source.
	inside := exec.Command("setpriv", "--reuid=40001", "--regid=40002", "--clear-groups", "sh", "-ec", "cat f link; ls .")
	inside.Dir = s.above + "/d/e"
	if output, err := inside.CombinedOutput(); err != nil {
		t.Errorf("from inside: %v: %s", err, output)
	}
}

func TestAUserCannotFillTheReservedBlocks(t *testing.T) {
	for _, option := range []string{"", ",writeback"} {
		disk := testenv.FastFileSystem(t, "ext4", 32*size.MiB, "-m", "50", "-O", "^has_journal")
		s := serveTwoSides(t, disk.Dir, option, "--allow-other")
		s.script(`chmod 777 "$S"`)
		for _, fill := range []string{"dd if=/dev/zero of=f bs=1M count=24 conv=fsync", "fallocate -l 24M g"} {
			if output, _ := s.asUser(nil, fill); !strings.Contains(output, "No space left") {
				t.Errorf("dir%s: %s passed the reserve: %q", option, fill, output)
			}
		}
		s.script(`dd if=/dev/zero of="$M/root" bs=1M count=8 conv=fsync`)
	}
}

func TestAWriteClearsThePrivilegeBitsThatTheSourceWould(t *testing.T) {
	testenv.NeedRoot(t)
	s := serveTwoSides(t, testenv.PublicDir(t), "", "--allow-other")
	for _, mode := range []string{"2666", "2676", "4666"} {
		for _, change := range []string{"echo >>", "truncate -s1 ", "fallocate -l1 "} {
			s.script(`cd "$S"; rm -f inside outside; : >inside; : >outside; chmod ` + mode + ` inside outside`)
			_, err := s.asUser(nil, change+"inside")
			s.must(err, userCommand(s.below, nil, change+"outside").Run())
			modes := strings.Fields(s.script(`stat -c %a "$S/outside" "$S/inside" "$M/inside"`))
			if modes[1] != modes[0] || modes[2] != modes[0] {
				t.Errorf("%sfile of mode %s leaves %s, shown as %s; on the source it leaves %s", change, mode, modes[1], modes[2], modes[0])
			}
		}
	}
}

func TestOneUsersOpenFilesLeaveDescriptorsForOthers(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "prlimit", "flock")
	source, point, admin := testenv.PublicDir(t), testenv.MountPoint(t), "unix:"+testenv.SocketPath(t)
	testenv.Run(t, "sh", "-ec", `cd "$0"; for i in $(seq 400); do echo text >$i; done`, source)
	daemon := testenv.Start(t, "prlimit", "--nofile=256", testenv.Ballast(t), "serve", "--cache", "4MiB", "--latency", "self",
		"--admin", admin, "--allow-other", "--mount", point, "dir="+source)
	daemon.Await("the daemon", func() bool { return exec.Command(testenv.Ballast(t), "status", "--admin", admin).Run() == nil })
	for _, name := range []string{"$i", "."} {
		greedy := testenv.StartCommand(t, userCommand(point+"/dir", nil,
			`for i in $(seq 400); do exec {fd}<`+name+` && read -r <$i || [ `+name+` = . ] || break; done; echo full; exec sleep 600`))
		greedy.Await("the user to run out", func() bool { return strings.Contains(greedy.Output(), "full") })
		if !strings.Contains(greedy.Output(), "Too many open files") {
			t.Errorf("the user got no EMFILE: %q", greedy.Output())
		}
		testenv.Run(t, "timeout", "30", "bash", "-ec", `for i in 1 2 3 4; do exec {fd}<"$0/dir/39$i"; done; ls "$0/dir"; "$1" status --admin "$2"`, point, testenv.Ballast(t), admin)
		greedy.Kill()
	}
}
