package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// twoSides is one directory, as the mount shows it and as its source holds it.
type twoSides struct {
	*mounted
	above, below string
}

func serveTwoSides(t *testing.T, source, options string, flags ...string) *twoSides {
	m := serveMount(t, append(flags, "--latency", "self", "dir="+source+options)...)
	return &twoSides{m, m.path("dir"), source}
}

// reusingSource returns an ext4 of its own, where a new file gets the inode that
// was freed last. Without root, the temporary directory has to do.
func reusingSource(t *testing.T) string {
	if os.Geteuid() != 0 {
		return t.TempDir()
	}
	dir := testenv.FastFileSystem(t, "ext4", 64*size.MiB, "-O", "^has_journal").Dir + "/source"
	if err := errors.Join(os.Mkdir(dir, 0o777), os.Chmod(dir, 0o777)); err != nil {
		t.Fatal(err)
	}
	return dir
}

// script runs shell commands, in which $M is the mount's side and $S the source's.
func (s *twoSides) script(commands string) string {
	s.t.Helper()
	return testenv.Run(s.t, "sh", "-ec", `M=$0 S=$1; `+commands, s.above, s.below)
}

// holds checks the source's files, each given as NAME=TEXT.
func (s *twoSides) holds(files string) {
	s.t.Helper()
	got := s.script(`cd "$S"; find . -type f | sort | while read -r f; do echo "${f#./}=$(cat "$f")"; done`)
	if got = strings.Join(strings.Fields(got), " "); got != files {
		s.t.Errorf("the source holds %q, want %q", got, files)
	}
}

func TestANameReachesWhatItNamesNow(t *testing.T) {
	const rotate = `echo old >"$S/log"; cat "$M/log"; `
	const outside = `mv "$S/log" "$S/log.1"; echo fresh >"$S/log"; `
	const swapDir = `mkdir "$S/d"; echo old >"$S/d/f"; cat "$M/d/f"; exec 3<"$M/d"; mv "$S/d" "$S/e"; mkdir "$S/d"; `
	cases := map[string]struct{ script, want string }{
		"a rotated log":     {rotate + outside + `cat "$M/log.1"; echo NEW >"$M/log"`, "log=NEW log.1=old"},
		"an open log":       {rotate + `exec 3>>"$M/log"; ` + outside + `echo NEW >"$M/log"; printf +  >&3`, "log=NEW log.1=old +"},
		"a truncation":      {rotate + `exec 3<"$M/log"; ` + outside + `truncate -s1 "$M/log"`, "log=f log.1=old"},
		"a link":            {rotate + `exec 3<"$M/log"; ` + outside + `ln "$M/log" "$M/x"`, "log=fresh log.1=old x=fresh"},
		"a rename back":     {rotate + outside + `mv "$M/log" "$M/log.1"`, "log.1=fresh"},
		"a reused inode":    {`echo old >"$S/a"; cat "$M/a"; rm "$S/a"; echo precious >"$S/b"; cat "$M/b"; echo NEW >"$M/a"`, "a=NEW b=precious"},
		"atomic replaces":   {`cd "$S"; echo 1 >f; cat "$M/f"; echo 2 >new; mv new f; : >new; ls -l "$M/new"; cat "$M/f" >got`, "f=2 got=2 new="},
		"a hard link":       {`echo old >"$S/a"; ln "$S/a" "$S/b"; cat "$M/a" "$M/b"; rm "$S/a"; echo fresh >"$S/a"; echo NEW >"$M/a"`, "a=NEW b=old"},
		"a symbolic link":   {`cd "$S"; echo a >a; echo b >b; ln -s a l; cat "$M/l"; mv l k; ln -s b l; cat "$M/k"; echo NEW >"$M/l"`, "a=a b=NEW"},
		"a directory":       {swapDir + `cat "$M/e/f"; echo NEW >"$M/d/f"`, "d/f=NEW e/f=old"},
		"an open directory": {swapDir + `echo NEW >"$M/d/f"; echo held >/dev/fd/3/g`, "d/f=NEW e/f=old e/g=held"},
		"its rmdir":         {swapDir + `rmdir "$M/d"; echo held >/dev/fd/3/g`, "e/f=old e/g=held"},
		"a move between":    {swapDir + `: >"$S/e/g"; mv "$M/e/g" "$M/d/g"`, "d/g= e/f=old"},
	}
	source := reusingSource(t)
	s := serveTwoSides(t, source, "")
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			own := &twoSides{&mounted{s.Daemon, t, s.point}, s.above + "/" + name, source + "/" + name}
			own.script(`mkdir "$S"; ` + c.script)
			own.holds(c.want)
		})
	}
}

func TestChmodGoesByTheNameAndFchmodByTheFile(t *testing.T) {
	testenv.NeedRoot(t) // to see which call a request is for
	s := serveTwoSides(t, t.TempDir(), "")
	for _, first := range []string{"chmod", "fchmod"} {
		s.script(`cd "$S"; : >` + first)
		path := s.above + "/" + first
		file := s.open("dir/"+first, os.O_RDONLY)
		s.script(`cd "$S"; mv ` + first + ` moved; : >` + first)
		if first == "fchmod" {
			s.must(file.Chmod(0o604))
		}
		s.must(os.Chmod(path, 0o640), file.Chmod(0o604))
		if got := s.script(`cd "$S"; stat -c %a moved ` + first); got != "604\n640\n" {
			t.Errorf("with %s first, the moved file and the new one have the modes %q", first, got)
		}
	}
}

func TestADeletedNameOpensNoPrivateFile(t *testing.T) {
	testenv.NeedRoot(t)
	s := serveTwoSides(t, reusingSource(t), "", "--allow-other")
	s.script(`mkdir -m700 "$S/private"; : >"$S/private/a"; echo public >"$S/name"`)
	// These hold the old file and directory without opening them, however long it takes.
	held, err := unix.Open(s.above+"/name", unix.O_PATH|unix.O_CLOEXEC, 0)
	s.must(err)
	defer unix.Close(held)
	s.script(`cat "$M/name"; rm "$S/name"; echo secret >"$S/new"; mv "$S/new" "$S/private/b"; cat "$M/private/b"`)
	if output, err := s.asUser(nil, "cat name"); err == nil || strings.Contains(output, "secret") {
		t.Errorf("the deleted name gave %q (%v)", output, err)
	}
	if data, err := os.ReadFile(fmt.Sprint("/proc/self/fd/", held)); err == nil {
		t.Errorf("a descriptor of the deleted file gave %q", data)
	}

	output := s.script(`mkdir "$S/d"; cd "$M/d"; rmdir "$S/d"; mkdir "$S/new"; mv "$S/new" "$S/private/e"
		echo secret >"$S/private/e/f"; ls "$M/private/e"; cat f 2>&1 || true`)
	if strings.Contains(output, "secret") {
		t.Errorf("a deleted working directory became a private one: %q", output)
	}
}

func TestARotatedLogIsSafeBetweenPeers(t *testing.T) {
	t.Parallel()
	cluster, origin := testenv.NewCluster(t), t.TempDir()
	points := []string{testenv.MountPoint(t), testenv.MountPoint(t)}
	for _, point := range points {
		cluster.AddNode("--cache", "8MiB", "--mount", point, "data="+origin+",shared")
	}
	cluster.AwaitMembers()
	got := testenv.Run(t, "sh", "-ec", `A=$0/data B=$1/data; echo old >"$B/log"; cat "$A/log"
		mv "$B/log" "$B/log.1"; echo fresh >"$B/log"; cat "$A/log.1"; echo NEW >"$A/log"; cat "$B/log" "$B/log.1"`, points[0], points[1])
	if want := "old\nold\nNEW\nold\n"; got != want {
		t.Errorf("the peers read %q, want %q", got, want)
	}
}

func TestEveryReadDuringAtomicReplacesIsWhole(t *testing.T) {
	const length, reads = 5000, 300
	s := serveTwoSides(t, reusingSource(t), "")
	for name, writeAt := range map[string]string{"outside": s.below, "inside": s.above} {
		replace := func(round int) error {
			return errors.Join(os.WriteFile(writeAt+"/new", bytes.Repeat([]byte{byte(round)}, length), 0o644), os.Rename(writeAt+"/new", writeAt+"/f"))
		}
		s.must(replace(0))
		var stop atomic.Bool
		done := make(chan error)
		go func() {
			var err error
			for round := 0; err == nil && !stop.Load(); round++ {
				err = replace(round)
			}
			done <- err
		}()
		for i := range reads {
			if i%2 == 0 { // as a listing would
				_, _ = os.Stat(s.above + "/new")
			}
			if data, err := os.ReadFile(s.above + "/f"); err != nil || len(data) != length || bytes.Count(data, data[:1]) != length {
				t.Errorf("replaced %s, read %d gave %d bytes (%v)", name, i, len(data), err)
				break
			}
		}
		stop.Store(true)
		s.must(<-done)
	}
}

func TestTwoOpenDirectoriesThatWereMovedOutsideStillWork(t *testing.T) {
	s := serveTwoSides(t, t.TempDir(), "")
	s.script(`cd "$S"; mkdir a b; echo text >a/f`)
	from, to := s.open("dir/a", os.O_RDONLY), s.open("dir/b", os.O_RDONLY)
	s.script(`cd "$S"; mv a c; mv b d; mkdir a b`)
	s.must(unix.Renameat(int(from.Fd()), "f", int(to.Fd()), "g"))
	if _, err := os.Open(s.above + "/b/g"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the new directory has the old one's file: %v", err)
	}
	s.holds("d/g=text")
}

func TestASourceIsWhatItsPathHolds(t *testing.T) {
	disk := testenv.FastFileSystem(t, "ext4", 16*size.MiB, "-O", "^has_journal")
	testenv.Run(t, "sh", "-ec", `umount "$0"`, disk.Dir)
	s := serveTwoSides(t, disk.Dir, "")
	s.script(`ls "$M"`)
	disk.Mount()
	s.script(`mkdir "$M/d"; echo first >"$M/d/f"; cat "$M/d/f"`)
	s.holds("d/f=first")

	s.Await("the source to be free to unmount", func() bool { return unix.Unmount(disk.Dir, 0) == nil })
	for _, name := range []string{"/d/f", "/g"} {
		if err := os.WriteFile(s.above+name, nil, 0o644); !errors.Is(err, unix.ENODEV) {
			t.Errorf("a write to %s while the disk is unmounted: %v, want ENODEV", name, err)
		}
	}
	s.holds("")
	s.Await("the log to say why", func() bool { return strings.Contains(s.Output(), "has been unmounted") })

	disk.Mount()
	s.script(`printf again >>"$M/d/f"`)
	s.holds("d/f=first again")
	s.must(unix.Mount("tmpfs", disk.Dir, "tmpfs", 0, ""))
	t.Cleanup(func() { s.must(unix.Unmount(disk.Dir, unix.MNT_DETACH)) })
	s.script(`mkdir -p "$S/d"; echo over >"$M/d/f"`)
	s.holds("d/f=over")
}

func TestNothingIsWrittenBelowTheMountPointOfASourcesDisk(t *testing.T) {
	testenv.NeedRoot(t)
	point := t.TempDir()
	testenv.Run(t, "sh", "-ec", `cd "$0"; mkdir data; : >data/stray`, point)
	s := serveTwoSides(t, point+"/data", "")
	s.must(unix.Mount("tmpfs", point, "tmpfs", 0, ""))
	t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) }) // It is gone unless the test failed.
	s.script(`mkdir "$S"; : >"$M/f"`)
	s.Await("the disk to be free to unmount", func() bool { return unix.Unmount(point, 0) == nil })
	if err := os.WriteFile(s.above+"/g", nil, 0o644); !errors.Is(err, unix.ENODEV) {
		t.Errorf("a write while the disk is unmounted: %v, want ENODEV", err)
	}
	s.holds("stray=")
}

func TestASourceThatIsMovedAwayFailsUntilItIsBack(t *testing.T) {
	source := filepath.Join(t.TempDir(), "source")
	testenv.Run(t, "mkdir", source)
	s := serveTwoSides(t, source, "")
	s.script(`echo old >"$M/f"; mv "$S" "$S.old"`)
	if err := os.WriteFile(s.above+"/f", nil, 0o644); !errors.Is(err, unix.ENODEV) {
		t.Errorf("a write with no source: %v, want ENODEV", err)
	}
	if got := s.script(`mkdir "$S"; echo new >"$M/f"; cat "$S.old/f" "$S/f"`); got != "old\nnew\n" {
		t.Errorf("the old source and the new hold %q", got)
	}
}

func TestAMountNamedDashBreaksNothing(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "unshare")
	// In a namespace of its own, since it breaks other programs that read the table.
	output := testenv.Run(t, "unshare", "--mount", "sh", "-ec", `mount -t tmpfs - "$2"; "$0" devices
		for signal in KILL TERM; do
			"$0" serve --cache 4MiB --latency self --admin "unix:$2/admin" --mount "$1" "dir=$2" &
			until "$0" status --admin "unix:$2/admin"; do kill -0 $!; sleep 0.05; done
			kill -$signal $!; wait $! || [ $signal = KILL ]
		done
		echo "left: $(ls -A "$1")."`, testenv.Ballast(t), testenv.MountPoint(t), t.TempDir())
	if !strings.Contains(output, "left: .") {
		t.Errorf("the mount point is not empty after a stop:\n%s", output)
	}
}
