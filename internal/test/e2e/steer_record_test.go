package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestSteerRecordsThePageCachesHits(t *testing.T) {
	const blocks, passes = 16, 5
	fs := testenv.FastFileSystem(t, "ext4", 64*size.MiB)
	set := testenv.WriteDataSet(t, fs.Dir, 2, blocks/2*64*size.KiB)
	daemon := testenv.Steer(t, nil, "--dry-run", "disk="+fs.Dir)
	if strings.Contains(daemon.Run("status"), "shows no hits") {
		t.Skip("this kernel shows no hits")
	}
	viaDaemon, daemonPath := recordDaemon(t, daemon, "disk")
	alonePath := filepath.Join(t.TempDir(), "alone.trace")
	alone := testenv.Start(t, testenv.Ballast(t), "record", "--page-cache", "--out", alonePath, fs.Dir)
	alone.Await("the recording to start", func() bool { return strings.Contains(alone.Output(), "recording") })

	for range passes {
		set.ReadAll()
	}
	if err := os.WriteFile(fs.Dir+"/new", []byte("text"), 0o644); err != nil {
		t.Fatal(err)
	}
	pages := set.Size() / int64(os.Getpagesize())
	for path, recorder := range map[string]*testenv.Process{daemonPath: viaDaemon, alonePath: alone} {
		if err := recorder.Stop(); err != nil || !strings.Contains(recorder.Output(), " 0 lost") {
			t.Fatalf("the recorder ended with %v:\n%s", err, recorder.Output())
		}
		got := summaryOfTrace(t, path)
		if got.PageAccesses != passes*pages+1 || got.WorkingSetPages != pages+1 {
			t.Errorf("the trace holds %+v, want %d passes over %d pages and one write", got, passes, pages)
		}
	}
}

// Pages from before the start raise no event until they are used, and most never are.
func TestSteerDropsPagesThatWereCachedBeforeItStarted(t *testing.T) {
	fs := testenv.FastFileSystem(t, "ext4", 128*size.MiB)
	set := testenv.WriteDataSet(t, fs.Dir, 1, 32*size.MiB)
	set.ReadAll()
	daemon := testenv.Steer(t, nil, "disk="+fs.Dir+",max=1MiB")
	// In a cgroup with a limit, a file is found only by a hit.
	inCgroup := strings.Contains(daemon.Run("status"), "Only the programs in")
	daemon.Await("the file to be dropped", func() bool {
		if inCgroup {
			if _, err := set.ReadAt(make([]byte, 4096), size.MiB); err != nil {
				t.Fatal(err)
			}
		}
		return set.CachedShare() < 0.25
	})
}

// The policy hopes that a slow device's new pages will be used again. That hope
// must not cost a fast device the pages that it is using.
func TestSteerSparesAFastHotSetFromABackup(t *testing.T) {
	const hotBytes, backupBytes = 32 * size.MiB, 160 * size.MiB
	group := testenv.MemoryCgroup(t, 80*size.MiB)
	fast, slow := testenv.FastFileSystem(t, "ext4", 2*hotBytes), testenv.SlowFileSystem(t, "ext4", 2*backupBytes)
	hot, backup := testenv.WriteDataSet(t, fast.Dir, 1, hotBytes), testenv.WriteDataSet(t, slow.Dir, 1, backupBytes)
	slow.SetDelay(slowDelay)
	daemon := testenv.Steer(t, group, "fast="+fast.Dir, "slow="+slow.Dir)
	readHot, block := hot.RandomReader(1), make([]byte, 256*size.KiB)
	group.Inside(func() {
		hot.ReadAll()
		hot.ReadAll()
		for offset := int64(0); offset < backupBytes; offset += int64(len(block)) {
			if _, err := backup.ReadAt(block, offset); err != nil {
				t.Fatal(err)
			}
			for range 20 {
				readHot()
			}
		}
	})
	if device := daemon.Status().Devices[0]; device.Steering.DroppedBytes > hotBytes/8 {
		t.Errorf("%s of the hot set were dropped:\n%s", size.Format(device.Steering.DroppedBytes), daemon.Run("status"))
	}
}
