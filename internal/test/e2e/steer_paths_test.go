package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestSteerListsWarmsAndDropsByPath(t *testing.T) {
	fs, group := testenv.FastFileSystem(t, "ext4", 64*size.MiB), testenv.MemoryCgroup(t, 256*size.MiB)
	large, small, read := fs.Dir+"/tree/large", fs.Dir+"/tree/sub/small", fs.Dir+"/read"
	putFile(t, large, 5*size.MiB+1, 1)
	putFile(t, small, 100, 2)
	putFile(t, read, 64*size.KiB, 3)
	long := time.Now().Add(-100 * time.Hour).Truncate(time.Second)
	for _, path := range []string{large, fs.Dir + "/tree"} {
		mustSucceed(t, os.Chown(path, 7, 7))
		mustSucceed(t, os.Chtimes(path, long, time.Time{}))
	}
	confine(t, testenv.Ballast(t), "ballast-steer.service")
	d := testenv.Steer(t, group, "d="+fs.Dir)

	d.Run("warm", fs.Dir+"/tree")
	if times := testenv.Run(t, "stat", "-c", "%X", large, fs.Dir+"/tree"); strings.Count(times, fmt.Sprint(long.Unix())) != 2 {
		t.Errorf("warm has moved access times to %s", times)
	}
	if all := cachedFiles(t, d); len(all) != 2 || all[large].Resident != 5*size.MiB+1 || all[small].Resident != 100 || all[large].Device != "d" {
		t.Errorf("after warm, the files are %+v", all)
	}
	d.Await("the file's hits and misses to be counted", func() bool {
		group.Inside(func() { testenv.ReadFile(t, read) })
		f := cachedFiles(t, d, read)[read]
		return f.Misses*int64(os.Getpagesize()) == 64*size.KiB && (f.Hits > 0 || strings.Contains(d.Run("status"), "shows no hits"))
	})
	d.Run("drop", fs.Dir+"/tree")
	if all := cachedFiles(t, d, fs.Dir); len(all) != 1 || testenv.CachedShare(t, large, small) != 0 {
		t.Errorf("after drop, the files are %+v", all)
	}
	wantRefusal(t, 1, "none of the daemon's devices", "warm", "/proc", "--admin", d.Admin)
	// Nothing is held, so a pin keeps no mount busy for longer than one look.
	d.Run("pin", fs.Dir+"/tree")
	testenv.Eventually(t, "the file system to be unmounted", func() bool { return testenv.Start(t, "umount", fs.Dir).Wait() == nil })
	fs.Mount()
	d.Await("the pin to be loaded after the next mount", func() bool { return testenv.CachedShare(t, large, small) == 1 })
}

// The pinned files lie on the busy device and are never read, so nothing else would keep them.
func TestSteerKeepsPinsAndReadsThemAgain(t *testing.T) {
	contest := testenv.NewContest(t)
	folder := contest.Fast.Dir + "/pinned"
	putFile(t, folder+"/a", 6*size.MiB, 1)
	d := contest.Steer()
	wantRefusal(t, 1, "would need 192", "pin", contest.Busy.Paths[0], "--admin", d.Admin)
	d.Run("pin", folder)
	putFile(t, folder+"/b", 2*size.MiB, 2)
	putFile(t, folder+"/a", 4*size.MiB, 3)
	isCached := func() bool { return testenv.CachedShare(t, folder+"/a", folder+"/b") == 1 }
	d.Await("the new and the replaced file to be loaded", isCached)
	testenv.Evict(t, folder+"/a")
	d.Await("the evicted file to be read again", isCached)

	misses := func() int64 { return cachedFiles(t, d, folder)[folder+"/a"].Misses }
	d.Await("the pins to outlast a churn without being read again", func() bool {
		before := misses()
		contest.Churn()
		return isCached() && misses() == before
	})
	if f := cachedFiles(t, d)[folder+"/b"]; !f.Pinned {
		t.Errorf("the file is listed as %+v", f)
	}
	d.Run("unpin", folder)
	d.Await("the unpinned files to go", func() bool {
		contest.Churn()
		return testenv.CachedShare(t, folder+"/a", folder+"/b") < 0.5
	})
}

func TestSteerStateIsWarmedSlowestDeviceFirst(t *testing.T) {
	group, state := testenv.MemoryCgroup(t, 256*size.MiB), t.TempDir()+"/state"
	fast, slow := testenv.FastFileSystem(t, "ext4", 64*size.MiB), testenv.SlowFileSystem(t, "ext4", 64*size.MiB)
	used := []string{fast.Dir + "/used", slow.Dir + "/odd \"name\"\n\xff", slow.Dir + "/gone"}
	for i, path := range append(used, slow.Dir+"/unused") {
		putFile(t, path, 2*size.MiB, byte(i))
	}
	slow.SetDelay(4 * slowDelay)
	d := testenv.Steer(t, group, "--state", state, "fast="+fast.Dir, "slow="+slow.Dir)
	d.Await("both devices to be priced", func() bool {
		testenv.Evict(t, used...)
		for _, path := range used {
			group.Inside(func() { testenv.ReadFile(t, path) })
		}
		return d.Device("slow").MeanLatencyUS > max(4*d.Device("fast").MeanLatencyUS, float64(slowDelay.Microseconds())) && d.Device("slow").ResidentBytes == 4*size.MiB
	})
	mustSucceed(t, d.Stop())
	mustSucceed(t, os.Remove(used[2]))

	for range 2 { // What has only been warmed is saved again.
		fast.Remount()
		slow.Remount()
		d.Restart()
		d.Await("both devices to be warmed", func() bool { return strings.Count(d.Output(), "warmed the saved state") == 2 })
		if log := d.Output(); strings.Index(log, "device=slow") > strings.Index(log, "device=fast") {
			t.Errorf("the fast device came first:\n%s", log)
		}
		if kept, unused := testenv.CachedShare(t, used[:2]...), testenv.CachedShare(t, slow.Dir+"/unused"); kept != 1 || unused != 0 {
			t.Errorf("%.2f of the used files is cached, and %.2f of the unused one", kept, unused)
		}
		mustSucceed(t, d.Stop())
	}

	files, _ := filepath.Glob(state + "/*")
	for i, text := range []string{"ballast-steer-state 2\n", "ballast-steer-state 1\nmiss-ns 5\n\"/x\" 9-"} {
		if info, err := os.Stat(files[i]); err != nil || info.Mode() != 0o600 {
			t.Errorf("a state file is %v, %v", info, err)
		}
		mustSucceed(t, os.WriteFile(files[i], []byte(text), 0))
	}
	d.Restart()
	d.Await("both files to be passed over", func() bool {
		return strings.Contains(d.Output(), "it has version 2") && strings.Contains(d.Output(), "it is damaged")
	})
	wantRefusal(t, 1, "give --state a directory", "steer", "--state", files[0], "--admin", "unix:"+testenv.SocketPath(t), "fast="+fast.Dir)
}
