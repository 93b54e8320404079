package testenv

import (
	"os"
	"testing"
	"time"
)

func TestASlowFileSystemIsDelayedAndChargedOnce(t *testing.T) {
	const length, delay = 16 << 20, 20 * time.Millisecond
	fs, group := SlowFileSystem(t, "ext4", 64<<20), MemoryCgroup(t, 256<<20)
	path := fs.Dir + "/file"
	if err := os.WriteFile(path, RandomBytes(length, 1), 0o644); err != nil {
		t.Fatal(err)
	}
	fs.Remount()
	if share := CachedShare(t, path); share != 0 {
		t.Fatalf("%v of the file is cached after a remount", share)
	}
	if err := group.Command("cat", path).Run(); err != nil {
		t.Fatal(err)
	}
	if share := CachedShare(t, path); share != 1 {
		t.Errorf("%v of the file is cached after it was read", share)
	}
	if charged := group.PageCache(); charged < length*3/4 || charged > length*5/4 {
		t.Errorf("reading %d bytes charged the cgroup with %d", length, charged)
	}

	Evict(t, path)
	fs.SetDelay(delay)
	start := time.Now()
	Run(t, "head", "-c1", path)
	if took := time.Since(start); took < delay {
		t.Errorf("a miss took only %v", took)
	}
}

func TestPostgresRunsPgbench(t *testing.T) {
	server := NewPostgres(t, PublicDir(t))
	server.Start(nil, "fsync=off")
	server.CreateDatabase("shop", PublicDir(t))
	server.Fill("shop", 1)
	server.Bench("shop", "--transactions=10")
	server.Crash()
	server.Start(nil)
	if rows := server.SQL("shop", "SELECT count(*) FROM pgbench_history"); rows != "10" {
		t.Errorf("the history has %s rows", rows)
	}
}
