package fuse

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

const (
	user      = 40001
	userGroup = 40002
	team      = 40003 // the user's other group
)

// asUser runs a shell command in the folder, and returns what it says of a failure.
func (s *server) asUser(script string) (complaint string) {
	cmd := exec.Command("sh", "-ec", `cd "$0"; umask 022; `+script, s.dir)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: userGroup, Groups: []uint32{team}}}
	if output, err := cmd.CombinedOutput(); err != nil {
		return string(output) + err.Error()
	}
	return ""
}

func TestOtherUsersStayOutByDefault(t *testing.T) {
	testenv.NeedRoot(t)
	if serve(t, setup{}).asUser("ls") == "" {
		t.Error("another user got in")
	}
}

func TestOtherUsersGetWhatTheModesAllow(t *testing.T) {
	testenv.NeedRoot(t)
	s := serve(t, setup{AllowOther: true})
	must(t, os.Mkdir(s.below("closed"), 0o700), os.Mkdir(s.below("sticky"), 0o700), unix.Chmod(s.below("sticky"), 0o1777))
	for name, mode := range map[string]os.FileMode{"public": 0o644, "private": 0o600, "team": 0o660, "closed/f": 0o666, "sticky/f": 0o666} {
		write(t, s.below(name), name)
		must(t, os.Chmod(s.below(name), mode), os.Chown(s.below(name), 0, team))
		expect(t, s.above(name), name) // cached pages open no door
	}
	for script, allowed := range map[string]bool{
		"cat public": true, "cat team": true, "echo >>team": true, "echo >>sticky/f": true,
		"echo >>public": false, "cat private": false, "cat closed/f": false, "ls closed": false,
		"chmod 666 public": false, "chown 40001 team": false, "touch -d 2001-01-01 team": false,
		"rm sticky/f": false, "mv sticky/f sticky/g": false, "truncate -s0 public": false,
	} {
		if complaint := s.asUser(script); (complaint == "") != allowed {
			t.Errorf("%s: allowed is %v, but: %q", script, allowed, complaint)
		}
	}
	// The kernel still has the old mode.
	must(t, os.Chmod(s.below("public"), 0o600))
	if complaint := s.asUser("cat public"); !strings.Contains(complaint, "Permission denied") {
		t.Errorf("after a chmod outside: %q", complaint)
	}
}

func TestWhatUsersCreateIsTheirs(t *testing.T) {
	testenv.NeedRoot(t)
	for _, old := range []bool{false, true} {
		s := serve(t, setup{AllowOther: true, OldKernel: old})
		must(t, os.Mkdir(s.below("shared"), 0o700), os.Chown(s.below("shared"), 0, team), unix.Chmod(s.below("shared"), 0o2770))
		write(t, s.below("setuid"), "")
		must(t, unix.Chmod(s.below("setuid"), 0o6777))
		if complaint := s.asUser("echo >file; mkdir dir; ln -s file link; mkfifo pipe; echo >shared/file; echo >>setuid"); complaint != "" {
			t.Fatal(complaint)
		}
		for name, want := range map[string][3]uint32{
			"file":        {user, userGroup, 0o644},
			"dir":         {user, userGroup, 0o755},
			"link":        {user, userGroup, 0o777},
			"pipe":        {user, userGroup, 0o644},
			"shared/file": {user, team, 0o644},
			"setuid":      {0, 0, 0o777},
		} {
			var stat unix.Stat_t
			must(t, unix.Lstat(s.below(name), &stat))
			if got := [3]uint32{stat.Uid, stat.Gid, stat.Mode & 0o7777}; got != want {
				t.Errorf("%s is %d:%d with mode %o, want %d:%d with %o", name, got[0], got[1], got[2], want[0], want[1], want[2])
			}
		}
	}
}
