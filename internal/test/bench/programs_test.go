package bench

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	programsDelay = 2 * time.Millisecond
	// attributeTime is just over how long each server lets the kernel keep attributes.
	attributeTime = 1050 * time.Millisecond
)

// wayIn is one way for programs to reach a slow file system of its own.
type wayIn struct {
	name string
	// command mounts SOURCE at POINT. The bare file system has none.
	command []string

	owner      *testing.B // of the server, which outlasts a job
	disk       *testenv.FileSystem
	point, dir string
	server     *testenv.Process
	used       time.Time
}

// waysIn has the rivals at their fastest settings that lose no data and keep
// attributes for a second at most, as Ballast does. They take locks in the kernel
// alone, and Ballast takes them on the source.
func waysIn(b *testing.B) []*wayIn {
	testenv.NeedTools(b, "bindfs", "mergerfs")
	ways := []*wayIn{
		{name: "bare"},
		{name: "bindfs", command: []string{"bindfs", "-f", "-o", "kernel_cache,big_writes", "SOURCE", "POINT"}},
		{name: "mergerfs", command: []string{"mergerfs", "-f", "-o", "allow_other,use_ino,minfreespace=0,cache.files=auto-full,cache.writeback=true," +
			"cache.symlinks=true,cache.readdir=true,cache.attr=1,cache.entry=1,security_capability=false", "SOURCE", "POINT"}},
		{name: "ballast", command: []string{testenv.Ballast(b), "serve", "--admin", "unix:" + testenv.SocketPath(b), "--allow-other", "--mount", "POINT", "dir=SOURCE"}},
	}
	for _, w := range ways {
		w.owner = b
		w.disk, w.point = testenv.SlowFileSystem(b, "ext4", 2*size.GiB), testenv.PublicDir(b)
		if err := os.WriteFile(w.disk.Dir+"/ready", nil, 0o644); err != nil {
			b.Fatal(err)
		}
		w.start()
		b.Cleanup(w.stop)
	}
	return ways
}

func (w *wayIn) start() {
	if w.dir = w.disk.Dir; w.command == nil {
		return
	}
	var words []string
	for _, word := range w.command {
		words = append(words, strings.NewReplacer("SOURCE", w.disk.Dir, "POINT", w.point).Replace(word))
	}
	if w.dir = w.point; w.name == "ballast" {
		w.dir += "/dir"
	}
	w.server = testenv.Start(w.owner, words[0], words[1:]...)
	w.server.Await(w.name+" to mount", func() bool { return unix.Access(w.dir+"/ready", 0) == nil })
}

func (w *wayIn) stop() {
	if w.server != nil {
		_ = unix.Unmount(w.point, unix.MNT_DETACH) // Each server ends once it is unmounted.
		_ = w.server.Wait()
	}
}

// A job is shell commands, run in the mount. $TAR is an archive of part of Go's
// source, which is unpacked in $TREE, outside the slow disk, and in ./tree.
type job struct {
	name   string
	rounds int
	// setUp runs once and before runs each round, both while the disk is fast.
	setUp, before, script string
	cold                  bool
	// rested starts each turn once the kernel's names and attributes have expired. A short
	// job would otherwise be fast or slow by how long the others' turns had taken.
	rested bool
}

const (
	newRepository = `rm -rf tree/.git; git init -q tree; `
	commit        = `git -C tree add -A; git -C tree commit -qm all`
	// project makes 24 C files, each of which searches three directories for 40 headers.
	project = `mkdir -p c/a c/b c/include; cd c
		for h in $(seq 40); do echo "static inline int h$h(int x) { return x * $h; }" >include/h$h.h; echo "#include <h$h.h>"; done >all.h
		for f in $(seq 24); do printf '#include <stdio.h>\n#include "all.h"\nint f%d(int x) { return h%d(x); }\n' $f $f >f$f.c; done
		echo 'int main(void) { return 0; }' >main.c
		printf 'CFLAGS = -Ia -Ib -Iinclude\nmain: $(patsubst %%.c,%%.o,$(wildcard *.c))\n' >Makefile`
	transactions = `(echo 'PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; CREATE TABLE t(x);'; seq -f 'INSERT INTO t VALUES(%g);' 2000) | sqlite3 db`
)

var programJobs = []job{
	{name: "untar", rounds: 3, before: `rm -rf new; mkdir new`, script: `tar -xf "$TAR" -C new`},
	{name: "cold-grep", rounds: 1, cold: true, script: `grep -r -c needle tree`},
	{name: "warm-grep", rounds: 5, before: `grep -r -c needle tree`, script: `for i in 1 2 3; do grep -r -c needle tree; done`},
	{name: "git-commit", rounds: 3, before: newRepository, script: commit},
	{name: "git-status", rounds: 7, rested: true, setUp: newRepository + commit + `; sleep 1; git -C tree status`, script: `for i in 1 2 3 4 5; do git -C tree status; done`},
	{name: "git-gc", rounds: 3, before: newRepository + commit, script: `git -C tree gc -q`},
	{name: "rsync", rounds: 3, before: `rm -rf new`, script: `rsync -a "$TREE/" new`},
	{name: "build", rounds: 7, setUp: project, before: `rm -f c/*.o c/main`, script: `make -s -j2 -C c`},
	{name: "sqlite", rounds: 7, before: `rm -f db db-wal db-shm`, script: transactions},
}

// BenchmarkPrograms times ordinary programs on ext4 whose every request takes
// 2 ms, with memory to spare: on the bare disk, and through bindfs, mergerfs and
// Ballast. Each figure is a median of rounds, in which they take turns, and the
// ratio is the median of the rounds' ratios. BENCH=Programs/sqlite runs one job.
func BenchmarkPrograms(b *testing.B) {
	testenv.NeedTools(b, "tar", "git", "rsync", "make", "cc", "sqlite3", "go")
	tree, archive := b.TempDir(), filepath.Join(b.TempDir(), "tree.tar")
	testenv.Run(b, "sh", "-ec", `tar -cf "$0" --mode=u+w --owner=0 --group=0 -C "$(go env GOROOT)/src" crypto go net; tar -xf "$0" -C "$1"`, archive, tree)
	run := func(b *testing.B, w *wayIn, script string) float64 {
		if script == "" {
			return 0
		}
		start := time.Now()
		defer func() { w.used = time.Now() }()
		testenv.Run(b, "env", "TAR="+archive, "TREE="+tree, "GIT_CONFIG_GLOBAL=/dev/null", "GIT_AUTHOR_NAME=a", "GIT_COMMITTER_NAME=a", "EMAIL=a@example.com",
			"sh", "-ec", `cd "$0"; exec >/dev/null; grep() { command grep "$@" || [ $? = 1 ]; }; `+script, w.dir)
		return time.Since(start).Seconds()
	}
	ways := waysIn(b)
	for _, w := range ways {
		testenv.Run(b, "cp", "-a", tree, w.disk.Dir+"/tree")
	}

	var ratios []float64
	race := func(b *testing.B, rounds int, turn func(*wayIn) float64) {
		seconds := make([][]float64, len(ways))
		for round := range rounds {
			for i := range ways {
				i = (round + i) % len(ways)
				seconds[i] = append(seconds[i], turn(ways[i]))
			}
		}
		b.ReportMetric(0, "ns/op")
		for i, w := range ways {
			b.ReportMetric(median(seconds[i]), "s-"+w.name)
		}
		ratio := max(medianRatio(seconds[3], seconds[1]), medianRatio(seconds[3], seconds[2]))
		b.ReportMetric(ratio, "time/best-rival")
		ratios = append(ratios, ratio)
	}
	for _, j := range programJobs {
		b.Run(j.name, func(b *testing.B) {
			for _, w := range ways {
				run(b, w, j.setUp)
			}
			race(b, j.rounds, func(w *wayIn) float64 {
				run(b, w, j.before)
				if testenv.Run(b, "sync", "--file-system", w.disk.Dir); j.cold {
					w.stop()
					w.disk.Remount()
					w.start()
				}
				if j.rested {
					time.Sleep(time.Until(w.used.Add(attributeTime)))
				}
				w.disk.SetDelay(programsDelay)
				defer w.disk.SetDelay(0)
				return run(b, w, j.script)
			})
		})
	}
	b.Run("pgbench", func(b *testing.B) {
		const clients, each = 4, 100
		servers := map[*wayIn]*testenv.Postgres{}
		for _, w := range ways {
			server := testenv.NewPostgres(b, w.disk.Dir)
			server.DataDir = filepath.Join(w.dir, filepath.Base(server.DataDir))
			server.Start(nil)
			server.Fill("postgres", clients)
			server.SQL("postgres", "CHECKPOINT")
			servers[w] = server
		}
		race(b, 3, func(w *wayIn) float64 {
			w.disk.SetDelay(programsDelay)
			defer w.disk.SetDelay(0)
			return clients * each / servers[w].Bench("postgres", fmt.Sprint("--client=", clients), fmt.Sprint("--transactions=", each))
		})
	})
	b.Run("all", func(b *testing.B) {
		if len(ratios) == 0 {
			b.Skip("no job has run")
		}
		logs := 0.0
		for _, ratio := range ratios {
			logs += math.Log(ratio)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(math.Exp(logs/float64(len(ratios))), "geomean-time/best-rival")
		b.ReportMetric(slices.Max(ratios), "worst-time/best-rival")
	})
}
