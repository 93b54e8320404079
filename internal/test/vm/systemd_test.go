//go:build vm

package vm

import (
	_ "embed"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

var (
	//go:embed systemd_init.sh
	systemdInit []byte
	//go:embed systemd_steps.sh
	systemdSteps []byte
)

// The guest installs the package, boots with an fstab, upgrades under load and
// shuts down with three file systems on served disks, two of them mounted by hand.
func TestSystemdBootsUpgradesAndShutsDown(t *testing.T) {
	if !regexp.MustCompile(*guestPattern).MatchString(t.Name()) {
		t.Skip("-guest names other tests")
	}
	dist, seed := t.TempDir(), t.TempDir()
	testenv.Run(t, "env", "DIST="+dist, "ARCHITECTURES=amd64", "VERSION=1.2.3", "../../../packaging/dist.sh")
	must(t, os.WriteFile(seed+"/seed", testenv.RandomBytes(size.MiB, 1), 0o644))
	var images, drives []string
	for range 3 {
		image := testenv.SparseFile(t, 64*size.MiB)
		testenv.Run(t, "mkfs.ext4", "-q", "-d", seed, image)
		images, drives = append(images, image), append(drives, "-drive", "if=virtio,format=raw,file="+image)
	}
	k := findKernel(t)
	initramfs := packInitramfs(t, k, t.TempDir(), []string{"overlay"}, map[string][]byte{
		"init":              systemdInit,
		"tests/steps.sh":    systemdSteps,
		"tests/ballast.deb": testenv.ReadFile(t, filepath.Join(dist, "ballast_1.2.3_amd64.deb")),
		"tests/mount.conf":  testenv.ReadFile(t, "../../../packaging/mount.conf"),
	})
	console := boot(t, append(machineArguments(k, initramfs, "systemd.show_status=true systemd.unit=multi-user.target systemd.default_device_timeout_sec=600 systemd.default_timeout_start_sec=600"),
		drives...))
	if text := strings.Join(console, "\n"); !strings.Contains(text, "the guest's steps passed") || strings.Contains(text, "rdering cycle") {
		t.Fatal("the guest's steps did not pass, or its units have a cycle")
	}
	for _, image := range images {
		if state := testenv.Run(t, "dumpe2fs", "-h", image); strings.Contains(state, "needs_recovery") {
			t.Errorf("the file system was not unmounted:\n%s", state)
		}
		testenv.Run(t, "e2fsck", "-fn", image)
		if got := testenv.Run(t, "debugfs", "-R", "cat /last", image); got != "saved\n" {
			t.Errorf("the last file holds %q", got)
		}
	}
}
