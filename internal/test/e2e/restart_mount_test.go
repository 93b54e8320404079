package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// sqliteWriter moves money between accounts until it gets SIGTERM, and fails on
// any error. Its arguments are the database and its journal mode.
const sqliteWriter = `import signal, sqlite3, sys, time
running = True
def stop(*_):
    global running
    running = False
signal.signal(signal.SIGTERM, stop)
db = sqlite3.connect(sys.argv[1], timeout=120, isolation_level=None)
done = 0
while running:
    db.execute("begin immediate")
    db.execute("update accounts set money = money - 1 where id = ?", (done % 7,))
    time.sleep(0.01)
    db.execute("update accounts set money = money + 1 where id = ?", (done % 5,))
    db.execute("insert into log values (randomblob(500))")
    db.execute("commit")
    assert db.execute("select sum(money) from accounts").fetchone() == (0,)
    done += 1
    if done == 1:
        print("ready", flush=True)
    time.sleep(0.02)
print(done)`

func python(t *testing.T, script string, args ...string) string {
	t.Helper()
	return strings.TrimSpace(testenv.Run(t, "python3", append([]string{"-c", script}, args...)...))
}

func startPython(t *testing.T, script string, args ...string) *testenv.Process {
	t.Helper()
	p := testenv.Start(t, "python3", append([]string{"-c", script}, args...)...)
	p.Await("the script to be ready", func() bool { return strings.Contains(p.Output(), "ready") })
	return p
}

func TestProgramsInTheMountRunThroughRestarts(t *testing.T) {
	t.Parallel()
	point, inPlace := testenv.MountPoint(t), t.TempDir()
	t.Cleanup(func() { _ = syscall.Unmount(inPlace, syscall.MNT_DETACH) }) // if the daemon has died
	d := testenv.Serve(t, "--cache", "16MiB", "--latency", "self", "--mount", point,
		"through="+t.TempDir(), "back="+t.TempDir()+",writeback,nokernelcache", "here="+inPlace+",inplace")
	d.StopSuccessorAtEnd()
	var loads []*testenv.Process
	writers := map[string][]*testenv.Process{}
	for _, load := range []struct{ dir, engine, journal string }{
		{point + "/through", "mmap", "delete"}, {point + "/back", "libaio", "wal"}, {inPlace, "psync", "wal"},
	} {
		fio, finish := startVerifier(t, "--ioengine="+load.engine, "--iodepth=4", "--directory="+load.dir, "--rate_iops=100")
		defer finish()
		database := load.dir + "/test.db"
		python(t, `import sqlite3, sys
sqlite3.connect(sys.argv[1]).executescript("pragma journal_mode=%s; create table log(x); create table accounts(id, money);" % sys.argv[2] +
    "".join("insert into accounts values (%d, 0);" % i for i in range(7)))`, database, load.journal)
		writers[database] = []*testenv.Process{startPython(t, sqliteWriter, database), startPython(t, sqliteWriter, database)}
		loads = append(append(loads, fio), writers[database]...)
	}
	restartUnder(t, d, loads...)
	for database, processes := range writers {
		commits := 0
		for _, writer := range processes {
			mustSucceed(t, writer.Stop())
			var done int
			_, err := fmt.Sscanf(writer.Output(), "ready\n%d", &done)
			mustSucceed(t, err)
			commits += done
		}
		got := python(t, `import sqlite3, sys
db = sqlite3.connect(sys.argv[1])
print(*db.execute("pragma integrity_check").fetchone(), *db.execute("select count(*) from log").fetchone())`, database)
		if got != fmt.Sprint("ok ", commits) {
			t.Errorf("%s says %q after %d commits", database, got, commits)
		}
	}
}

func TestExt4OnALoopDeviceRunsThroughRestarts(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	point := testenv.MountPoint(t)
	images := map[string]string{"through": testenv.SparseFile(t, 32<<20), "back": testenv.SparseFile(t, 32<<20)}
	for _, image := range images {
		testenv.Run(t, "mkfs.ext4", "-q", image)
	}
	d := testenv.Serve(t, "--cache", "16MiB", "--latency", "self", "--mount", point, "through="+images["through"], "back="+images["back"]+",writeback")
	d.StopSuccessorAtEnd()
	var loads []*testenv.Process
	var finishes []func()
	for name := range images {
		dir := testenv.MountPoint(t)
		testenv.Run(t, "mount", "-o", "loop,errors=remount-ro", point+"/"+name, dir)
		fio, finish := startVerifier(t, "--direct=1", "--directory="+dir, "--rate_iops=100")
		loads, finishes = append(loads, fio), append(finishes, func() { finish(); testenv.Run(t, "umount", dir) })
	}
	restartUnder(t, d, loads...)
	for _, finish := range finishes {
		finish()
	}
	d.Run("stop", "--force")
	for _, image := range images {
		testenv.Run(t, "e2fsck", "-fn", image)
	}
}

func TestWhatAProgramHoldsOutlastsARestart(t *testing.T) {
	source, point := t.TempDir(), testenv.MountPoint(t)
	mustSucceed(t, os.MkdirAll(source+"/deep/many", 0o755))
	for i := range 600 {
		mustSucceed(t, os.WriteFile(fmt.Sprintf("%s/deep/many/a long name, and then %d \xff", source, i), nil, 0o644))
	}
	mustSucceed(t, os.Rename(testenv.RandomFile(t, 1<<20, 1), source+"/cached"))
	d := testenv.Serve(t, "--cache", "8MiB", "--latency", "self", "--mount", point, "dir="+source+",nokernelcache", "disk="+testenv.SparseFile(t, 4096))
	d.StopSuccessorAtEnd()
	top := filepath.Join(point, "dir")
	testenv.ReadFile(t, top+"/cached")
	holder := startPython(t, `import fcntl, mmap, os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
os.chdir(sys.argv[1] + "/deep")
deleted, log, locked, flocked, disk = open("deleted", "w+"), open("log", "a"), open("locked", "w+"), open("flocked", "w"), open("../../disk", "r+")
os.unlink("deleted")
for file in deleted, log, locked:
    file.write("before")
    file.flush()
fcntl.lockf(locked, fcntl.LOCK_EX, 4)
fcntl.flock(flocked, fcntl.LOCK_EX)
fcntl.flock(disk, fcntl.LOCK_EX)
pages = mmap.mmap(locked.fileno(), 0)
pages[:1] = b"B"
listing, inode = os.scandir(b"many"), os.stat("log").st_ino
names = {next(listing).name}
print("ready", flush=True)
signal.sigwait([signal.SIGUSR1])
names.update(entry.name for entry in listing)
assert len(names) == 600 and os.stat("log").st_ino == inode and os.getcwd() == sys.argv[1] + "/deep"
deleted.seek(0)
assert deleted.read() == "before"
log.write(", after")
log.close()
pages[5:] = b"E"
pages.flush()`, top)
	const wait = `import fcntl, sys
file = open(sys.argv[1], "r+")
print("ready", flush=True)
fcntl.lockf(file, fcntl.LOCK_EX, 4)
print(file.read())`
	waiter, quitter := startPython(t, wait, top+"/deep/locked"), startPython(t, wait, top+"/deep/locked")

	d.HandOver()
	d.HandOver()
	if testenv.ReadFile(t, top+"/cached"); d.Device("dir").OriginReadBytes > 64<<10 {
		t.Errorf("a closed file's pages were not handed over: %+v", d.Device("dir"))
	}
	for _, path := range []string{top + "/deep/flocked", source + "/deep/flocked", point + "/disk"} {
		if testenv.Start(t, "flock", "-n", path, "true").Wait() == nil {
			t.Errorf("the lock on %s is gone", path)
		}
	}
	if quitter.Signal(syscall.SIGTERM); fmt.Sprint(quitter.Wait()) != "signal: terminated" || waiter.Exited() {
		t.Errorf("one waiter ended with %v, and the other said %q", quitter.Wait(), waiter.Output())
	}
	holder.Signal(syscall.SIGUSR1)
	mustSucceed(t, holder.Wait())
	mustSucceed(t, waiter.Wait())
	if got := string(testenv.ReadFile(t, source+"/deep/log")); got != "before, after" || !strings.Contains(waiter.Output(), "BeforE") {
		t.Errorf("the log holds %q, and the waiter read %q", got, waiter.Output())
	}
	testenv.Run(t, "flock", "-w", "60", source+"/deep/flocked", "true")
	d.Run("stop")
	if entries, err := os.ReadDir(point); err != nil || len(entries) > 0 {
		t.Errorf("after the stop, the mount point has %v (%v)", entries, err)
	}
}
