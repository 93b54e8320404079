//go:build vmguest

package vm

import (
	"os"
	"slices"
	"testing"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

func wantUnder(t *testing.T, path string, want ...string) {
	t.Helper()
	slices.Sort(want)
	if got, err := devices.DisksUnder(path); err != nil || !slices.Equal(got, want) {
		t.Errorf("under %s are %v (%v), want %v", path, got, err, want)
	}
}

func wantKind(t *testing.T, path, kind, probe string) {
	t.Helper()
	if found := describe(t, path); len(found) != 1 || found[0].Kind != kind || found[0].Probe != probe {
		t.Errorf("%s is %+v, want %s with %s", path, found, kind, probe)
	}
}

func TestNVMe(t *testing.T) {
	disk := nvmeDisk(t, "plain")
	wantKind(t, disk, "nvme", "requests")
	wantSeen(t, watch.SourceProbe, "/dev/"+disk, disk)
}

func TestNVMeMultipath(t *testing.T) {
	disk := nvmeDisk(t, "shared")
	testenv.Eventually(t, "both paths", func() bool {
		paths, _ := devices.DisksUnder("/dev/" + disk)
		return len(paths) == 2
	})
	must(t, os.WriteFile("/sys/block/"+disk+"/device/iopolicy", []byte("round-robin"), 0))
	wantSeen(t, watch.SourceProbe, "/dev/"+disk, disk)
	wantSeen(t, watch.SourceDiskstats, "/dev/"+disk, disk)
}

// sd leaves bytes after the end of a disk's name.
func TestSCSIPartition(t *testing.T) {
	testenv.Run(t, "addpart", "/dev/sda", "1", "2048", "65536")
	defer testenv.Run(t, "delpart", "/dev/sda", "1")
	wantUnder(t, "/dev/sda1", "sda")
	wantSeen(t, watch.SourceProbe, "/dev/sda1", "/dev/sda1")
}

func TestDeviceMapper(t *testing.T) {
	disk := nvmeDisk(t, "plain")
	testenv.Run(t, "modprobe", "dm_mod")
	for _, volume := range [][2]string{{"lower", "/dev/" + disk}, {"upper", "/dev/dm-0"}} {
		testenv.Run(t, "dmsetup", "create", volume[0], "--table", "0 65536 linear "+volume[1]+" 0")
		defer testenv.Run(t, "dmsetup", "remove", volume[0])
	}
	wantKind(t, "/dev/mapper/upper", "dm", "bios")
	wantUnder(t, "/dev/mapper/upper", disk)
	wantSeen(t, watch.SourceProbe, "/dev/mapper/upper", "/dev/mapper/upper", "dm-0", disk)
}

func TestMD(t *testing.T) {
	for _, level := range []string{"raid0", "raid1"} {
		t.Run(level, func(t *testing.T) {
			disk := nvmeDisk(t, "plain")
			testenv.Run(t, "modprobe", level)
			testenv.Run(t, "mdadm", "--build", "/dev/md0", "--assume-clean", "--level="+level, "--raid-devices=2", "/dev/sda", "/dev/"+disk)
			defer testenv.Run(t, "mdadm", "--stop", "/dev/md0")
			// The first to open an array makes the kernel read its partition table.
			testenv.Run(t, "blockdev", "--getsize64", "/dev/md0")
			wantKind(t, "/dev/md0", "md", "bios")
			wantUnder(t, "/dev/md0", "sda", disk)
			if level == "raid0" && isOldestKernel(t) {
				t.Skip("this kernel's RAID 0 hands its bios on, and signals no end of them")
			}
			wantSeen(t, watch.SourceProbe, "/dev/md0", "md0")
		})
	}
}

func TestBtrfsOnTwoDisks(t *testing.T) {
	first, second := testenv.Loop(t, testenv.SparseFile(t, 256*size.MiB)), testenv.Loop(t, testenv.SparseFile(t, 256*size.MiB))
	testenv.Run(t, "modprobe", "btrfs")
	testenv.Run(t, "mkfs.btrfs", "--quiet", first, second)
	dir, _ := mount(t, first, "btrfs", "device="+second)
	testenv.Run(t, "btrfs", "subvolume", "create", dir+"/volume")
	wantUnder(t, dir+"/volume", first[len("/dev/"):], second[len("/dev/"):])
}
