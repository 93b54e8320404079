package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestMountTBallastAndUmount(t *testing.T) {
	testenv.NeedRoot(t)
	helper := filepath.Join(t.TempDir(), "mount.ballast")
	mustSucceed(t, os.Symlink(testenv.Ballast(t), helper))
	tree, config := filepath.Join(t.TempDir(), "a, tree"), filepath.Join(t.TempDir(), "b.toml")
	mustSucceed(t, os.Mkdir(tree, 0o755))
	mustSucceed(t, os.WriteFile(tree+"/file", []byte("hello"), 0o644))
	mustSucceed(t, os.WriteFile(config, []byte(fmt.Sprintf("[[device]]\nname = 'x'\nsource = %q", tree)), 0o644))
	point := testenv.MountPoint(t)
	t.Cleanup(func() { _ = syscall.Unmount(tree, syscall.MNT_DETACH) }) // if the test has failed
	for _, test := range []struct{ source, point, options, file string }{
		{tree, point, "ro,noexec,nofail,_netdev,x-systemd.automount,noreadahead", "file"},
		{tree, tree, "defaults", "file"},
		{config, point, "allow_other", "x/file"},
		{tree + "/file", point, "ro,name=disk", "disk"},
	} {
		admin := "unix:" + testenv.SocketPath(t)
		// These are the arguments that mount(8) gives its helpers.
		args := []string{test.source, test.point, "-n", "-o", test.options + ",cache=2MiB,latency=self,admin=" + admin}
		testenv.Run(t, helper, append(args, "-f")...)
		testenv.Run(t, helper, args...)
		testenv.Run(t, helper, args...) // as a second "mount -a" does
		testenv.Run(t, testenv.Ballast(t), "restart", "--admin", admin)
		var status struct {
			PID   int
			Cache int `json:"cache_bytes"`
		}
		mustSucceed(t, json.Unmarshal([]byte(testenv.Run(t, testenv.Ballast(t), "status", "--json", "--admin", admin)), &status))
		if got := testenv.Run(t, "cat", filepath.Join(test.point, test.file)); got != "hello" || status.Cache != 2<<20 {
			t.Errorf("%+v: the file holds %q, and the cache has %d bytes", test, got, status.Cache)
		}
		if strings.Contains(test.options, "noexec") {
			testenv.Run(t, "findmnt", "--options", "noexec", "--mountpoint", test.point)
		}
		testenv.Run(t, "umount", test.point)
		testenv.Eventually(t, "the daemon to end", func() bool { _, err := os.Stat(admin[len("unix:"):]); return err != nil })
	}
	wantRefusal(t, 1, "does not exist", "mount", tree+"/no", point, "-o", "cache=2MiB")
	wantRefusal(t, 2, "unknown option", "mount", tree, point, "-o", "cahce=2MiB")
}

func TestUncoverGivesBackAFolderAfterACrash(t *testing.T) {
	testenv.MountPoint(t)
	dir, config := t.TempDir(), filepath.Join(t.TempDir(), "b.toml")
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }) // if the test has failed
	mustSucceed(t, os.WriteFile(config, []byte(fmt.Sprintf("cache = '2MiB'\n[[device]]\nname = 'x'\nsource = %q\ninplace = true", dir)), 0o644))
	testenv.Serve(t, "--config", config).Kill()
	testenv.Run(t, testenv.Ballast(t), "uncover", "--config", config)
	mustSucceed(t, os.WriteFile(dir+"/file", nil, 0o644))
}

func TestTheUnitUnmountsWhatWasMountedByHandOnItsDisks(t *testing.T) {
	testenv.NeedRoot(t)
	point, served, other := testenv.MountPoint(t), testenv.MountPoint(t), testenv.MountPoint(t)
	image, otherImage := testenv.SparseFile(t, 32<<20), testenv.SparseFile(t, 32<<20)
	d := testenv.Serve(t, "--cache", "16MiB", "--latency", "self", "--mount", point, "disk="+image+",writeback")
	for dir, disk := range map[string]string{served: point + "/disk", other: otherImage} {
		testenv.Run(t, "mkfs.ext4", "-q", disk)
		testenv.Run(t, "mount", "-o", "loop", disk, dir)
	}
	config := filepath.Join(t.TempDir(), "b.toml")
	mustSucceed(t, os.WriteFile(config, fmt.Appendf(nil, "admin = %q", d.Admin), 0o644))
	user := testenv.Start(t, "sh", "-c", `cd "$0"; echo unsaved >file; echo ready; exec sleep 600`, served)
	user.Await("the shell", func() bool { return strings.Contains(user.Output(), "ready") })

	wantRefusal(t, 1, "cannot unmount "+served, "unmount-disks", "--config", config, "--wait", "0s")
	if !bytes.Contains(testenv.ReadFile(t, image), []byte("unsaved\n")) {
		t.Error("a file system that is in use was not written out")
	}
	unmount := testenv.Start(t, testenv.Ballast(t), "unmount-disks", "--config", config)
	unmount.Await("it to wait", func() bool { return strings.Contains(unmount.Output(), "Waiting") })
	user.Signal(syscall.SIGKILL)
	mustSucceed(t, unmount.Wait())
	d.Run("stop")
	if state := testenv.Run(t, "dumpe2fs", "-h", image); strings.Contains(state, "needs_recovery") {
		t.Errorf("the file system was not unmounted:\n%s", state)
	}
	testenv.Run(t, "umount", other) // It is still mounted.
}

func TestTheUnitLiesBetweenItsSourcesAndTheFileSystemsOnItsDisks(t *testing.T) {
	const fstabGenerator = "/usr/lib/systemd/system-generators/systemd-fstab-generator"
	testenv.NeedTools(t, "systemd-analyze", fstabGenerator)
	dir, units := t.TempDir(), t.TempDir()
	for path, text := range map[string]string{
		dir + "/fstab": `/dev/sdx1 /srv/slow\040disk ext4 defaults 0 0
/mnt/fast/image /srv/data ext4 loop 0 0
/dev/nbd0 /srv/more ext4 x-systemd.requires=ballast.service 0 0
`,
		dir + "/b.toml": `mount = "/mnt/fast"
device = [{name = "image", source = "/srv/slow disk/image"}, {name = "raw", source = "/dev/sdy"}, {name = "usb", source = "/media/usb", optional = true}]`,
		units + "/ballast.service": strings.ReplaceAll(string(testenv.ReadFile(t, packaging+"ballast.service")), "/usr/bin/ballast", "/bin/true"),
	} {
		mustSucceed(t, os.WriteFile(path, []byte(text), 0o644))
	}
	testenv.Run(t, "env", "SYSTEMD_FSTAB="+dir+"/fstab", "SYSTEMD_PROC_CMDLINE=", fstabGenerator, units, units, units)
	verify := func() string {
		cmd := exec.Command("systemd-analyze", "verify", "--man=no", "local-fs.target", "ballast.service")
		cmd.Env = append(os.Environ(), "SYSTEMD_UNIT_PATH="+units+":", "SYSTEMD_LOG_LEVEL=debug")
		output, _ := cmd.CombinedOutput() // Other units of this host may have faults.
		return string(output)
	}
	if !strings.Contains(verify(), "ordering cycle") {
		t.Fatal("systemd finds no cycle even without the generator")
	}
	testenv.Run(t, testenv.Ballast(t), "systemd-generator", "--config", dir+"/b.toml", "--fstab", dir+"/fstab", units)
	output := verify()
	_, service, _ := strings.Cut(output, "Unit ballast.service:")
	service, _, _ = strings.Cut(service, " Unit ")
	for _, want := range []string{`After: srv-slow\x20disk.mount`, "After: dev-sdy.device", "Before: srv-data.mount", "Before: srv-more.mount"} {
		if !strings.Contains(service, want) {
			t.Errorf("the service lacks %q:\n%s", want, service)
		}
	}
	if strings.Contains(output, "ordering cycle") || strings.Contains(service, "usb") {
		t.Errorf("there is a cycle, or the service waits for an optional source:\n%s", service)
	}
}
