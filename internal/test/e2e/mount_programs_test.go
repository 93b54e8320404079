package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// mounted is a daemon with a mount.
type mounted struct {
	*testenv.Daemon
	t     *testing.T
	point string
}

// serveMount gives the daemon a small cache, so that tests evict.
func serveMount(t *testing.T, args ...string) *mounted {
	t.Helper()
	point := testenv.MountPoint(t)
	return &mounted{testenv.Serve(t, append([]string{"--cache", "4MiB", "--mount", point}, args...)...), t, point}
}

func (m *mounted) path(name string) string { return filepath.Join(m.point, name) }

func (m *mounted) must(errs ...error) {
	m.t.Helper()
	for _, err := range errs {
		if err != nil {
			m.t.Fatal(err)
		}
	}
}

func (m *mounted) open(name string, flags int) *os.File {
	m.t.Helper()
	file, err := os.OpenFile(m.path(name), flags, 0o644)
	m.must(err)
	m.t.Cleanup(func() { file.Close() })
	return file
}

// shell runs a script in the mount, with args as $1 and so on.
func (m *mounted) shell(script string, args ...string) string {
	m.t.Helper()
	return testenv.Run(m.t, "sh", append([]string{"-ec", `cd "$0"; ` + script, m.point}, args...)...)
}

// inBothWriteModes runs test with the directory source mounted as dir.
func inBothWriteModes(t *testing.T, test func(t *testing.T, m *mounted, source string)) {
	for name, option := range map[string]string{"through": "", "back": ",writeback"} {
		t.Run(name, func(t *testing.T) {
			source := t.TempDir()
			test(t, serveMount(t, "dir="+source+option), source)
		})
	}
}

// sampleTree returns a directory of real files, with links and a hole.
func sampleTree(t *testing.T) string {
	tree := t.TempDir()
	testenv.Run(t, "sh", "-ec", `cp -R ../../../cache ../../frontend/fuse "$0"; cp "$1" "$0/random"; cd "$0"; chmod -R u+w .
		ln random hard; ln -s random soft; truncate -s 1M sparse; echo end >>sparse; : >empty; chmod 751 empty`,
		tree, testenv.RandomFile(t, 5*size.MiB+1, 1))
	return tree
}

func TestFioVerifiesThroughTheMount(t *testing.T) {
	inBothWriteModes(t, func(t *testing.T, m *mounted, source string) {
		for _, engine := range []string{"psync", "mmap"} {
			job := []string{"--name=" + engine, "--ioengine=" + engine, "--rw=randwrite", "--bsrange=4k-64k", "--size=4m",
				"--numjobs=2", "--verify=crc32c", "--verify_fatal=1"}
			if result := testenv.Fio(t, append(job, "--directory="+m.path("dir"))...); result.Read.Bytes == 0 {
				t.Errorf("fio verified nothing with %s", engine)
			}
			testenv.Fio(t, append(job, "--directory="+source, "--verify_only")...)
		}
	})
}

func TestGitWorksInTheMount(t *testing.T) {
	testenv.NeedTools(t, "git")
	t.Setenv("GIT_CONFIG_GLOBAL", os.DevNull)
	const commit = "git add -A; git -c user.name=test -c user.email=test@example.invalid commit -qm files"
	origin := sampleTree(t)
	testenv.Run(t, "sh", "-ec", `cd "$0"; git init -q; git config core.compression 0; `+commit, origin)
	inBothWriteModes(t, func(t *testing.T, m *mounted, source string) {
		changes := m.shell(`git clone -q --no-local "$1" dir/clone; cd dir/clone; git fsck --full --strict
			git mv cache moved; echo more >>sparse; `+commit+`; git gc -q; git fsck --full --strict; git status --porcelain`, origin)
		if changes != "" {
			t.Errorf("git finds changes:\n%s", changes)
		}
		testenv.Run(t, "git", "-C", source+"/clone", "fsck", "--full", "--strict")
	})
}

func TestTarWorksInTheMount(t *testing.T) {
	testenv.NeedTools(t, "tar", "diff")
	tree := sampleTree(t)
	inBothWriteModes(t, func(_ *testing.T, m *mounted, source string) {
		// tar compares modes, owners, times and links, and fails if a file changes as it is read.
		m.shell(`cd dir; mkdir copy; tar -C "$1" -cSf first.tar .; tar -C copy -xpf first.tar; tar -C copy -df first.tar
			tar -C copy -cf second.tar .; tar -C "$1" -df second.tar; diff -r "$1" "$2/copy"`, tree, source)
	})
}

func TestSQLiteWorksInTheMount(t *testing.T) {
	testenv.NeedTools(t, "sqlite3")
	inBothWriteModes(t, func(t *testing.T, m *mounted, source string) {
		for _, journal := range []string{"delete", "wal"} {
			const check = "PRAGMA integrity_check; SELECT count(*) FROM t"
			inside := m.shell(`db=dir/$1.db
				sqlite3 $db "PRAGMA journal_mode=$1; CREATE TABLE t(k, v); CREATE INDEX i ON t(k)" >/dev/null
				writer() {
					for round in 1 2 3 4; do
						echo "INSERT INTO t SELECT random(), randomblob(2000) FROM generate_series(1, 200);"
					done | sqlite3 -bail -cmd ".timeout 60000" $db
				}
				writer & first=$!; writer & second=$!; writer; wait $first; wait $second
				sqlite3 $db "DELETE FROM t WHERE rowid % 2; VACUUM; $2"`, journal, check)
			outside := testenv.Run(t, "sqlite3", source+"/"+journal+".db", check)
			if want := "ok\n1200\n"; inside != want || outside != want {
				t.Errorf("with journal_mode=%s, the mount has %q and the source %q, want %q", journal, inside, outside, want)
			}
		}
	})
}

func TestExt4OnALoopDeviceOverTheMount(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "mkfs.ext4", "e2fsck", "diff")
	tree := sampleTree(t)
	for _, option := range []string{"", ",writeback"} {
		image := testenv.SparseFile(t, 48*size.MiB)
		m := serveMount(t, "disk="+image+option)
		loop, inner := testenv.Loop(t, m.path("disk")), t.TempDir()
		testenv.Run(t, "mkfs.ext4", "-q", loop)
		for _, step := range []string{`cp -a "$1" "$2/copy"`, `diff -r "$1" "$2/copy"`} {
			m.must(unix.Mount(loop, inner, "ext4", 0, ""))
			func() {
				defer func() { m.must(unix.Unmount(inner, 0)) }()
				m.shell(step, tree, inner)
			}()
		}
		if report := testenv.Run(t, "e2fsck", "-fn", loop); !strings.Contains(report, "Pass 5") {
			t.Errorf("e2fsck did not finish:\n%s", report)
		}
		m.Run("flush")
		if !bytes.Equal(testenv.ReadFile(t, image), testenv.ReadFile(t, m.path("disk"))) {
			t.Error("the image differs from what the mount shows")
		}
	}
}
