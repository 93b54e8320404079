package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestReloadSaysWhyItChangedNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ballast.toml")
	save := func(text string) { mustSucceed(t, os.WriteFile(path, []byte(text), 0o600)) }
	save(`cache = "2MiB"`)
	d := testenv.Serve(t, "--config", path)
	save(`cache = "4MiB"`)
	d.Run("reload")
	save("cache = '8MiB'\n[[device]]\nname = 'a'\nsource = 'missing'")
	wantRefusal(t, 1, "missing does not exist", "reload", "--admin", d.Admin)
	if status := d.Status(); status.CacheBytes != 4<<20 || len(status.Devices) != 0 {
		t.Errorf("status is %+v", status)
	}
}

func TestStopNamesThoseWhoStillUseTheDaemon(t *testing.T) {
	point, dir, image := testenv.MountPoint(t), t.TempDir(), testenv.RandomFile(t, 1<<20, 1)
	mustSucceed(t, os.WriteFile(filepath.Join(dir, "file"), nil, 0o600))
	d := testenv.Serve(t, "--cache", "4MiB", "--mount", point, "files="+dir, "disk="+image+",writeback")
	reader := testenv.Start(t, "sh", "-c", `exec 3<"$0/files/file"; echo ready; exec sleep 600`, point)
	dweller := testenv.Start(t, "sh", "-c", `cd "$0/files"; echo ready; exec sleep 600`, point)
	mustSucceed(t, useExport(t, d, "disk").zero(0))
	for _, p := range []*testenv.Process{reader, dweller} {
		p.Await("the shell", func() bool { return strings.Contains(p.Output(), "ready") })
	}
	refusal := startBallast(t, d, "stop")
	for _, want := range []string{fmt.Sprintf("(pid %d)", reader.PID()), fmt.Sprintf("(pid %d)", dweller.PID()), fmt.Sprintf("(pid %d) on disk", os.Getpid()), "--force"} {
		if refusal.Wait() == nil || !strings.Contains(refusal.Output(), want) {
			t.Errorf("stop said %q, want %q", refusal.Output(), want)
		}
	}
	d.Run("stop", "--force")
	if !bytes.HasPrefix(testenv.ReadFile(t, image), make([]byte, 4096)) {
		t.Error("stop returned before the write was saved")
	}
	mustSucceed(t, d.Wait())

	d.Restart()
	d.Run("stop")
	mustSucceed(t, d.Wait())
}

func TestADiskThatGrowsIsServedAtItsNewSizeAfterAReload(t *testing.T) {
	for _, kind := range []string{"file", "block device", "remote"} {
		t.Run(kind, func(t *testing.T) {
			const before, after = 1<<20 + 512, 2 << 20
			image, want := testenv.RandomFile(t, before, 1), testenv.RandomBytes(after, 1)
			source, point := image, testenv.MountPoint(t)
			switch kind {
			case "block device":
				source = testenv.Loop(t, image)
			case "remote":
				source = testenv.NBDKit(t, "file", image).URI
			}
			d := testenv.Serve(t, "--cache", "4MiB", "--mount", point, "disk="+source+",writeback")
			old := useExport(t, d, "disk")
			copy(want[before-4:], "last")
			mustSucceed(t, old.Write(inAMinute(), []byte("last"), before-4))
			testenv.ReadFile(t, point+"/disk")

			file, err := os.OpenFile(image, os.O_WRONLY|os.O_APPEND, 0)
			mustSucceed(t, err)
			defer file.Close()
			_, err = file.Write(want[before:])
			mustSucceed(t, err)
			if kind == "block device" {
				testenv.Run(t, "losetup", "-c", source)
			}
			d.Run("reload")

			fresh, got := useExport(t, d, "disk"), make([]byte, after)
			mustSucceed(t, fresh.Read(inAMinute(), got, 0))
			if !bytes.Equal(got, want) || !bytes.Equal(testenv.ReadFile(t, point+"/disk"), want) {
				t.Error("the larger disk's bytes differ")
			}
			mustSucceed(t, fresh.zero(after/4096-1))
			mustSucceed(t, old.zero(0))
			mustSucceed(t, old.Flush(inAMinute()))
		})
	}
}

func TestTheClustersKeyChangesNodeByNode(t *testing.T) {
	t.Parallel()
	oldPath := testenv.NewKey(t)
	oldKey, newKey := testenv.ReadFile(t, oldPath), testenv.ReadFile(t, testenv.NewKey(t))
	keyFile := func() string {
		path := filepath.Join(t.TempDir(), "key")
		mustSucceed(t, os.WriteFile(path, oldKey, 0o600))
		return path
	}
	home := servePeer(t, keyFile(), "disk="+testenv.SparseFile(t, 1<<20))
	user := servePeer(t, keyFile(), "--join", home.address, "disk=peer://disk")
	retired := servePeer(t, oldPath, "--join", home.address)

	var rounds atomic.Int64
	var load sync.WaitGroup
	done, writer, reader := make(chan struct{}), useExport(t, user.Daemon, "disk"), useExport(t, home.Daemon, "disk")
	load.Go(func() {
		for got := make([]byte, 4096); ; {
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
			}
			data := fmt.Appendf(nil, "%04096d", rounds.Add(1))
			if err := errors.Join(writer.Write(inAMinute(), data, 0), writer.Flush(inAMinute()), reader.Read(inAMinute(), got, 0)); err != nil || !bytes.Equal(got, data) {
				t.Errorf("round %d failed: %v", rounds.Load(), err)
				return
			}
		}
	})
	defer load.Wait()
	defer close(done)
	for _, keys := range [][][]byte{{oldKey, newKey}, {newKey, oldKey}, {newKey}} {
		for _, node := range []loopbackPeer{home, user} {
			mustSucceed(t, os.WriteFile(node.key, bytes.Join(keys, nil), 0o600))
			node.Run("reload")
			before := rounds.Load()
			node.Await("the load to go on", func() bool { return rounds.Load() > before+3 || t.Failed() })
		}
	}
	home.Await("the node with the old key to be gone", func() bool {
		return !slices.ContainsFunc(home.Status().Members, func(m testenv.Member) bool { return m.Address == retired.address })
	})
	home.joinedBy(t)
	home.Await("a node with the new key to join", func() bool { return len(home.Status().Members) == 3 })
}

func TestStopKeepsDirtyPagesThatItCannotWrite(t *testing.T) {
	testenv.NeedRoot(t)
	small, point := testenv.MountPoint(t), testenv.MountPoint(t)
	testenv.Run(t, "mount", "-t", "tmpfs", "-o", "size=1m", "small", small)
	testenv.Run(t, "truncate", "-s", "64K", small+"/disk")
	testenv.Run(t, "fallocate", "-l", "1M", small+"/filler")
	d := testenv.Serve(t, "--cache", "4MiB", "--latency", "self", "--mount", point, "disk="+small+"/disk,writeback")
	data := testenv.RandomFile(t, 64<<10, 1)
	testenv.Run(t, "dd", "if="+data, "of="+point+"/disk", "bs=64k", "oflag=direct", "conv=notrunc")
	wantRefusal(t, 1, "stop --force", "stop", "--admin", d.Admin)
	testenv.Run(t, "rm", small+"/filler")
	d.Run("stop")
	testenv.Run(t, "cmp", data, small+"/disk")
}
