package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// cachedFile has the fields of `ballast files --json` that scripts rely on.
type cachedFile struct {
	Path     string `json:"path"`
	Device   string `json:"device"`
	Resident int64  `json:"resident_bytes"`
	Hits     int64  `json:"hits"`
	Misses   int64  `json:"misses"`
	Pinned   bool   `json:"pinned"`
}

// cachedFiles runs `ballast files`, and returns its entries by path.
func cachedFiles(t *testing.T, d *testenv.Daemon, args ...string) map[string]cachedFile {
	t.Helper()
	var listing struct{ Files []cachedFile }
	mustSucceed(t, json.Unmarshal([]byte(d.Run(append([]string{"files", "--json"}, args...)...)), &listing))
	byPath := map[string]cachedFile{}
	for _, f := range listing.Files {
		byPath[f.Path] = f
	}
	return byPath
}

// putFile writes random bytes, by way of a rename, and leaves them out of the kernel's cache.
func putFile(t *testing.T, path string, length int, seed byte) {
	t.Helper()
	mustSucceed(t, os.MkdirAll(filepath.Dir(path), 0o755))
	mustSucceed(t, os.WriteFile(path+".new", testenv.RandomBytes(length, seed), 0o644))
	testenv.Evict(t, path+".new")
	mustSucceed(t, os.Rename(path+".new", path))
}

// servedTree is a daemon with one directory device, named d.
type servedTree struct {
	*testenv.Daemon
	t             *testing.T
	source, shown string
}

func serveTree(t *testing.T, source, options string, flags ...string) servedTree {
	point := testenv.MountPoint(t)
	flags = append([]string{"--cache", "8MiB", "--latency", "self", "--mount", point, "d=" + source + options}, flags...)
	return servedTree{testenv.Serve(t, flags...), t, source, point + "/d"}
}

// originBytes returns how much of the source it takes to read some files through the mount.
func (s servedTree) originBytes(names ...string) int64 {
	s.t.Helper()
	before := s.Device("d").OriginReadBytes
	for _, name := range names {
		if !bytes.Equal(testenv.ReadFile(s.t, s.shown+name), testenv.ReadFile(s.t, s.source+name)) {
			s.t.Fatalf("%s has the wrong bytes", name)
		}
	}
	return s.Device("d").OriginReadBytes - before
}

func (s servedTree) awaitPinned(name string, resident int64) {
	s.t.Helper()
	s.Await(name+" to be pinned", func() bool {
		f := cachedFiles(s.t, s.Daemon, s.source)[s.source+name]
		return f.Pinned && f.Resident == resident
	})
}

func (s servedTree) wantRefusal(words string, args ...string) {
	s.t.Helper()
	wantRefusal(s.t, 1, words, append(args, "--admin", s.Admin)...)
}

func TestFilesListsWhatIsCachedAndDropForgetsIt(t *testing.T) {
	source := t.TempDir()
	for i, name := range []string{"/a/one", "/a/deep/two\x1b[2J", "/b/three", "/b/unread"} {
		putFile(t, source+name, 64*size.KiB, byte(i))
	}
	s := serveTree(t, source, ",nokernelcache,noreadahead")
	s.originBytes("/a/one", "/a/one", "/a/one", "/a/deep/two\x1b[2J", "/b/three")
	mustSucceed(t, os.Rename(s.shown+"/b/three", s.shown+"/b/renamed"))

	all := cachedFiles(t, s.Daemon)
	if want := (cachedFile{s.shown + "/a/one", "d", 64 * size.KiB, 32, 16, false}); len(all) != 3 || all[want.Path] != want || all[s.shown+"/b/renamed"].Resident == 0 {
		t.Errorf("the files are %+v", all)
	}
	if folders := cachedFiles(t, s.Daemon, "--depth", "1", source); len(folders) != 2 || folders[source+"/a/"].Resident != 128*size.KiB {
		t.Errorf("the folders are %+v", folders)
	}
	if table := s.Run("files", s.shown+"/a"); strings.Contains(table, "\x1b") || strings.Count(table, "\n") < 2 {
		t.Errorf("the table is:\n%q", table)
	}
	s.Run("drop", source+"/a/")
	if left := s.Device("d").ResidentBytes; left != 64*size.KiB || s.originBytes("/b/renamed") != 0 {
		t.Errorf("%d bytes are left after the drop", left)
	}
	s.wantRefusal("there is no "+source+"/missing", "files", source+"/missing")
	s.wantRefusal("none of the daemon's devices", "warm", "/proc")
	s.wantRefusal("there is no", "pin", s.shown+"/missing")
}

func TestPathsCountHardLinksOnceAndTakeAnyName(t *testing.T) {
	source := t.TempDir()
	for i, name := range []string{"/links/a", "/bad\xff", "/bad\xfe"} {
		putFile(t, source+name, size.MiB, byte(i))
	}
	mustSucceed(t, os.Link(source+"/links/a", source+"/links/b"))
	s := serveTree(t, source, "", "--pin", source+"/typo", "disk="+testenv.SparseFile(t, 5*size.MiB))
	warm := startBallast(t, s.Daemon, "warm", source)
	if mustSucceed(t, warm.Wait()); !strings.Contains(warm.Output(), "3 files, 3MiB") {
		t.Errorf("warm printed %s", warm.Output())
	}
	s.Run("drop", source+"/bad\xfe")
	if all := cachedFiles(t, s.Daemon, source); len(all) != 2 || all[source+`/bad\xff`].Resident != size.MiB {
		t.Errorf("the files are %+v", all)
	}
	s.wantRefusal("pin the folder", "pin", source+"/bad\xff")
	s.wantRefusal("would need 8MiB in all", "pin", filepath.Dir(s.shown))
	s.Run("pin", source+"/links")
	if pins := s.Run("pin"); !strings.Contains(pins, "there is no "+source+"/typo") || !strings.Contains(pins, "1MiB  1MiB") {
		t.Errorf("the pins are:\n%s", pins)
	}
	s.Await("the missing pin to be logged", func() bool { return strings.Contains(s.Output(), "does not exist") })
	t.Chdir(source)
	s.wantRefusal("write ./links", "drop", "links")
}

func TestDropOfAPathReachesTheKernelAndTheTier(t *testing.T) {
	source := t.TempDir()
	putFile(t, source+"/f", size.MiB, 1)
	putFile(t, source+"/other", size.MiB, 2)
	s := serveTree(t, source, ",model=hdd", "--tier", t.TempDir(), "--tier-size", "16MiB")
	s.originBytes("/f", "/other")
	s.Run("drop", s.shown+"/f")
	if f, other := s.originBytes("/f"), s.originBytes("/other"); f != size.MiB || other != 0 {
		t.Errorf("the dropped file took %d bytes of the source, and the other %d", f, other)
	}
}

func TestWarmLoadsATreeIntoAFullCache(t *testing.T) {
	source := t.TempDir()
	putFile(t, source+"/busy", 12*size.MiB, 0)
	names := []string{"/tree/large"}
	putFile(t, source+names[0], 6*size.MiB+5, 1)
	for i := range 30 {
		names = append(names, fmt.Sprintf("/tree/%d/%d", i%3, i))
		putFile(t, source+names[i+1], 100*i, byte(i))
	}
	mustSucceed(t, os.Symlink("../busy", source+"/tree/link"))
	testenv.Run(t, "mkfifo", source+"/tree/pipe")
	long := time.Now().Add(-100 * time.Hour).Truncate(time.Second)
	mustSucceed(t, os.Chtimes(source+"/tree/large", long, time.Time{}))
	s := serveTree(t, source, ",nokernelcache")
	s.originBytes("/busy", "/busy")
	s.Run("warm", s.shown+"/tree")
	if got := strings.TrimSpace(testenv.Run(t, "stat", "-c", "%X", source+"/tree/large")); got != fmt.Sprint(long.Unix()) {
		t.Errorf("warm has moved an access time to %s", got)
	}
	if read := s.originBytes(names...); read != 0 {
		t.Errorf("after warm, the tree took %d bytes of the source", read)
	}
	warm := startBallast(t, s.Daemon, "warm", source+"/busy")
	if err := warm.Wait(); err != nil || !strings.Contains(warm.Output(), "do not fit") {
		t.Errorf("a warm of too much gave %v:\n%s", err, warm.Output())
	}
}

func TestWarmGoesOnIntoAFullTier(t *testing.T) {
	source := t.TempDir()
	putFile(t, source+"/old", 32*size.MiB, 0)
	putFile(t, source+"/new", 16*size.MiB, 1)
	s := serveTree(t, source, ",nokernelcache", "--tier", t.TempDir(), "--tier-size", "32MiB", "--cache", "2MiB")
	s.Run("fault", "d", "--delay", "40ms")
	s.Run("warm", source+"/old")
	s.Run("warm", source+"/new")
	// The tier takes nothing until it has timed the source.
	if read := s.originBytes("/new"); read > 2*size.MiB {
		t.Errorf("after warm, the file took %d bytes of the source\n%s", read, s.Run("status"))
	}
}

func TestFilesListsWhatOnlyTheTierHas(t *testing.T) {
	t.Parallel()
	const length = size.MiB + 100
	source := t.TempDir()
	putFile(t, source+"/warm/f", length, 0)
	putFile(t, source+"/cold/f", length, 1)
	s := serveTiered(t, source, "")
	type tieredFile struct {
		Path     string
		Resident int64 `json:"resident_bytes"`
		InTier   int64 `json:"tier_bytes"`
	}
	folders := func() []tieredFile {
		var listing struct{ Files []tieredFile }
		mustSucceed(t, json.Unmarshal([]byte(s.Run("files", "--json", "--depth", "1", s.shown)), &listing))
		return listing.Files
	}
	s.Await("the file to be in the tier", func() bool {
		s.Run("drop", "d")
		s.Run("warm", source+"/warm")
		return s.Device("d").TierResidentBytes >= length
	})
	mustSucceed(t, s.Stop())
	s.Restart()
	s.Await("the tier to load", func() bool { return s.Device("d").TierResidentBytes >= length })
	if listed := folders(); len(listed) != 1 || listed[0] != (tieredFile{Path: s.shown + "/warm/", InTier: length}) {
		t.Errorf("after a new start, files lists %v", listed)
	}
	if table := s.Run("files", s.shown); !strings.Contains(table, "TIER") {
		t.Errorf("the table leaves out the tier:\n%s", table)
	}
	if table := s.Run("files"); !strings.Contains(table, "name a folder") {
		t.Errorf("a listing that looked nowhere does not say so:\n%s", table)
	}
	putFile(t, source+"/warm/f", length, 2)
	if listed := folders(); len(listed) != 0 {
		t.Errorf("after the file was replaced, files lists %v", listed)
	}
}

func TestWarmYieldsToOtherReadersAndStopsWhenInterrupted(t *testing.T) {
	source := t.TempDir()
	putFile(t, source+"/large", 64*size.MiB, 0)
	putFile(t, source+"/busy", 64*size.KiB, 1)
	s := serveTree(t, source, ",nokernelcache", "--cache", "128MiB")
	s.Run("fault", "d", "--delay", "150ms")
	warm := startBallast(t, s.Daemon, "warm", source+"/large")
	warm.Await("warm to slow down", func() bool {
		s.Run("drop", source+"/busy")
		s.originBytes("/busy")
		return strings.Contains(warm.Output(), "others are reading")
	})
	if warm.Stop() == nil {
		t.Error("an interrupted warm succeeded")
	}
	s.Await("the daemon to close the file", func() bool {
		open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.PID()))
		for _, fd := range open {
			if target, _ := os.Readlink(fd); target == source+"/large" {
				return false
			}
		}
		return true
	})
	if f := cachedFiles(t, s.Daemon, source)[source+"/large"]; f.Resident == 64*size.MiB {
		t.Error("the daemon went on loading")
	}
}

func TestPeersThatWarmOnePathReadItOnce(t *testing.T) {
	const files, each = 4, 2 * size.MiB
	source, key := t.TempDir(), testenv.NewKey(t)
	for i := range files {
		putFile(t, fmt.Sprint(source, "/", i), each, byte(i))
	}
	var nodes []loopbackPeer
	for i := range 3 {
		args := []string{"--cache", "16MiB", "--mount", testenv.MountPoint(t), "d=" + source + ",shared"}
		if i > 0 {
			args = append(args, "--join", nodes[0].address)
		}
		nodes = append(nodes, servePeer(t, key, args...))
	}
	for _, n := range nodes {
		n.Await("the cluster to form", func() bool { return len(n.Status().Members) == len(nodes) })
		n.Run("fault", "d", "--delay", "60ms")
	}
	var all sync.WaitGroup
	for _, n := range nodes {
		warm := startBallast(t, n.Daemon, "warm", source)
		all.Go(func() { _ = warm.Wait() })
	}
	all.Wait()
	var origin int64
	for _, n := range nodes {
		d := n.Device("d")
		if origin += d.OriginReadBytes; d.ResidentBytes != files*each {
			t.Errorf("a node has %d bytes", d.ResidentBytes)
		}
	}
	t.Logf("the origin was read %.2f times", float64(origin)/(files*each))
	if origin > files*each*3/2 {
		t.Errorf("three nodes read %d bytes of the origin's %d", origin, files*each)
	}
}

func TestPinsKeepNewAndReplacedFilesWithinTheBudget(t *testing.T) {
	source := t.TempDir()
	putFile(t, source+"/hot/a", 2*size.MiB, 1)
	putFile(t, source+"/scan", 24*size.MiB, 2)
	s := serveTree(t, source, ",nokernelcache")
	s.Run("pin", s.shown+"/hot")
	if f := cachedFiles(t, s.Daemon)[s.shown+"/hot/a"]; !f.Pinned || f.Resident != 2*size.MiB {
		t.Errorf("after pin, the file is %+v", f)
	}
	putFile(t, source+"/hot/a", 3*size.MiB, 3)
	putFile(t, s.shown+"/hot/sub/b", size.MiB, 4)
	s.awaitPinned("/hot/a", 3*size.MiB)
	s.awaitPinned("/hot/sub/b", size.MiB)
	s.Run("drop", "d")
	s.awaitPinned("/hot/a", 3*size.MiB)
	s.awaitPinned("/hot/sub/b", size.MiB)
	s.originBytes("/scan", "/scan")
	if read := s.originBytes("/hot/a", "/hot/sub/b"); read != 0 {
		t.Errorf("after a scan, the pinned files took %d bytes of the source", read)
	}

	s.wantRefusal("would need 28", "pin", source+"/scan")
	s.wantRefusal("would need 4", "set", "--cache", "2MiB")
	s.wantRefusal("90% of its max", "set", "d", "--max", "2MiB")
	s.wantRefusal("as part of "+s.shown+"/hot", "unpin", source+"/hot/a")
	s.wantRefusal("nothing is pinned", "unpin", source+"/scan")

	putFile(t, source+"/hot/0-too-large", 6*size.MiB, 5)
	s.Await("the status to mention the excess", func() bool { return strings.Contains(s.Run("status"), "do not fit") })
	if read := s.originBytes("/hot/a"); read != 0 {
		t.Errorf("a file that does not fit has displaced %d bytes of another", read)
	}
	s.Run("unpin", source+"/hot")
	if f := cachedFiles(t, s.Daemon)[s.shown+"/hot/a"]; f.Pinned || f.Resident == 0 {
		t.Errorf("after unpin, the file is %+v", f)
	}
	s.Run("set", "--cache", "1MiB")
}

func TestPinsLeaveTheRestOfTheCacheToOthers(t *testing.T) {
	source, other := t.TempDir(), t.TempDir()
	putFile(t, source+"/pinned", 5*size.MiB, 1)
	putFile(t, source+"/hot", size.MiB, 2)
	putFile(t, other+"/idle", 8*size.MiB, 3)
	s := serveTree(t, source, ",nokernelcache", "e="+other+",nokernelcache")
	testenv.ReadFile(t, s.shown+"/../e/idle")
	s.Run("pin", source+"/pinned")
	s.Await("an unpinned file to be cached beside the pin", func() bool { return s.originBytes("/hot") == 0 })
}

func TestPinsInTheConfigFollowAReload(t *testing.T) {
	source := t.TempDir()
	for i, name := range []string{"/a", "/b", "/c"} {
		putFile(t, source+name, size.MiB, byte(i))
	}
	file, disk := source+"/config.toml", testenv.RandomFile(t, size.MiB, 9)
	mustSucceed(t, os.WriteFile(file, []byte(`pin = ["a"]`), 0o644))
	s := serveTree(t, source, "", "--config", file, "disk="+disk)
	s.awaitPinned("/a", size.MiB)
	s.Run("pin", s.shown+"/c", disk)
	mustSucceed(t, os.WriteFile(file, []byte(`pin = ["b"]`), 0o644))
	s.Run("reload")
	s.awaitPinned("/b", size.MiB)
	if all := cachedFiles(t, s.Daemon); all[s.shown+"/a"].Pinned || !all[s.shown+"/c"].Pinned || all[s.shown+"isk"] != (cachedFile{s.shown + "isk", "disk", size.MiB, 0, 0, true}) {
		t.Errorf("after the reload, the files are %+v", all)
	}
	s.Run("remove", "disk")
	if settings := s.Run("pin"); strings.Contains(settings, disk) || !strings.Contains(settings, s.shown+"/c") {
		t.Errorf("the settings are:\n%s", settings)
	}
	s.Run("reload")
	mustSucceed(t, os.WriteFile(file, []byte(`pin = ["/elsewhere"]`), 0o644))
	s.wantRefusal("/elsewhere is on none", "reload")
	wantRefusal(t, 1, "/elsewhere is on none", "serve", "--check", "--config", file, "--admin", "unix:"+testenv.SocketPath(t), "--nbd", "unix:"+testenv.SocketPath(t), "disk="+testenv.SparseFile(t, size.MiB))
}

func TestPinsOutlastARestart(t *testing.T) {
	disk := testenv.RandomFile(t, size.MiB, 1)
	d := testenv.Serve(t, "--cache", "8MiB", "--latency", "self", "disk="+disk)
	d.Run("pin", disk)
	d.HandOver()
	testenv.Eventually(t, "the new process to pin the disk", func() bool { return cachedFiles(t, d)[disk].Pinned })
	if now := d.Device("disk"); now.ResidentBytes != size.MiB || now.OriginReadBytes > size.MiB {
		t.Errorf("after the restart, the disk is %+v", now)
	}
}

func TestPathsWorkInPlace(t *testing.T) {
	source := testenv.MountPoint(t)
	putFile(t, source+"/f", size.MiB, 1)
	t.Cleanup(func() { os.Remove(source + "/f") })
	d := testenv.Serve(t, "--cache", "8MiB", "--latency", "self", "--pin", source+"/f", "d="+source+",inplace")
	d.Await("the file to be pinned", func() bool {
		return cachedFiles(t, d)[source+"/f"] == cachedFile{source + "/f", "d", size.MiB, 0, 0, true}
	})
	mustSucceed(t, d.Stop())
}

func TestPathsStayOffTCP(t *testing.T) {
	disk := testenv.RandomFile(t, size.MiB, 1)
	link := filepath.Join(t.TempDir(), "disk")
	mustSucceed(t, os.Symlink(disk, link))
	d := testenv.Start(t, testenv.Ballast(t), "serve", "--latency", "self", "--admin", "127.0.0.1:0", "--nbd", "unix:"+testenv.SocketPath(t), "--pin", disk, "d="+link)
	d.Await("the daemon to start", func() bool { return strings.Contains(d.Output(), "admin=") })
	_, address, _ := strings.Cut(d.Output(), "admin=")
	address = strings.Fields(address)[0]
	for _, command := range []string{"files", "warm", "pin", "unpin", "drop"} {
		wantRefusal(t, 1, "only on a Unix admin socket", command, disk, "--admin", address)
	}
	for _, command := range [][]string{{"status", "--json"}, {"pin"}} {
		if answer := testenv.Run(t, testenv.Ballast(t), append(command, "--admin", address)...); strings.Contains(answer, disk) {
			t.Errorf("%s shows a pin:\n%s", command, answer)
		}
	}
}
