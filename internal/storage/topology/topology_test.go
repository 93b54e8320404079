package topology

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const mountTable = `1 0 8:1 / / rw - ext4 /dev/sda1 rw
2 1 253:1 / /my\040data rw - xfs /dev/mapper/crypt rw
3 1 0:30 /home /home rw - btrfs /dev/sdb2 rw,subvol=/home
4 1 0:31 / /merged rw - overlay overlay rw,lowerdir=/home:/gone,upperdir=/upper,workdir=/work
5 1 0:32 / /nas rw - nfs4 filer:/export rw
6 1 0:32 /sub /again rw - nfs4 filer:/export rw
7 1 0:33 / /run rw - tmpfs tmpfs rw
8 1 0:34 / /dash rw - tmpfs - rw
`

// server is a host with one of everything, laid out as the kernel does.
func server(t *testing.T) Host {
	root := t.TempDir()
	write := func(path, text string) {
		path = filepath.Join(root, path)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, []byte(text), 0o644))
	}
	link := func(path, target string) {
		path = filepath.Join(root, path)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.Symlink(filepath.Join(root, target), path))
	}
	places := map[string]location{
		"/": {"8:1", false, 1}, "/upper": {"8:1", false, 1}, "/my data": {"253:1", false, 2}, "/home": {"0:45", false, 3},
		"/merged": {"0:31", false, 4}, "/nas": {"0:32", false, 5}, "/run": {"0:33", false, 7}, "/dev/stale": {"8:99", true, 1},
	}
	for _, line := range []string{
		"sda 8:0 mq/0= queue/rotational=1 queue/scheduler=[bfq]_none device/model=Spinner",
		"sda/sda1 8:1 partition=1",
		"sdb 8:16 mq/0= queue/rotational=0 queue/scheduler=none queue/iostats=0",
		"sdb/sdb1 8:17 partition=1",
		"sdb/sdb2 8:18 partition=2",
		"sdaa 65:160 mq/0=",
		"md0 9:0 md/level=raid1 slaves/sdb1= slaves/nvme0n1=",
		"dm-1 253:1 dm/name=crypt slaves/md0=",
		"nvme0n1 259:1",
		"nvme0c0n1 - mq/0= queue/scheduler=[none]_kyber",
		"nvme0c1n1 - mq/0=",
		"nvme0n10 259:2 mq/0=",
		"zram0 252:0",
		"loop0 7:0 mq/0= size=0",
	} {
		fields := strings.Fields(line)
		dir, name := "sys/devices/"+fields[0], filepath.Base(fields[0])
		for _, file := range append([]string{"size=2048"}, fields[2:]...) {
			path, text, _ := strings.Cut(file, "=")
			write(dir+"/"+path, strings.ReplaceAll(text, "_", " ")+"\n")
		}
		link("sys/class/block/"+name, dir)
		if name == fields[0] {
			link("sys/block/"+name, dir)
		}
		if number := fields[1]; number != "-" {
			link("sys/dev/block/"+number, dir)
			places["/dev/"+name] = location{number, true, 1}
		}
	}
	write("sys/fs/btrfs/uuid/devices/sdb2", "")
	write("sys/fs/btrfs/uuid/devices/sdaa", "")
	write("proc/self/mountinfo", mountTable)
	return Host{Proc: root + "/proc", Sys: root + "/sys", locate: func(path string) (location, error) {
		if at, ok := places[path]; ok {
			return at, nil
		}
		return location{}, fs.ErrNotExist
	}}
}

func TestDisksUnder(t *testing.T) {
	host := server(t)
	for _, c := range []struct{ name, path, want string }{
		{"whole disk", "/dev/sda", "sda"},
		{"partition", "/dev/sda1", "sda"},
		{"file system", "/", "sda"},
		{"dm on md on a partition and paths", "/my data", "nvme0c0n1 nvme0c1n1 sdb"},
		{"multipath", "/dev/nvme0n1", "nvme0c0n1 nvme0c1n1"},
		{"another namespace", "/dev/nvme0n10", "nvme0n10"},
		{"zram", "/dev/zram0", "zram0"},
		{"btrfs subvolume", "/home", "sdaa sdb"},
		{"overlay", "/merged", "sda sdaa sdb"},
		{"NFS", "/nas", ""},
		{"tmpfs", "/run", ""},
	} {
		if got, err := host.DisksUnder(c.path); err != nil || strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %v (%v), want %s", c.name, got, err, c.want)
		}
	}
}

func TestDevices(t *testing.T) {
	devices, err := server(t).Devices()
	must(t, err)
	var got []string
	for _, d := range devices {
		got = append(got, fmt.Sprintf("%s %s %q %q %s %q stacked=%t uncounted=%t", d.Name, d.Kind, d.Model, d.Scheduler, d.Probe, d.Mounts, d.IsStacked(), d.Uncounted))
	}
	want := []string{
		`dm-1 dm "crypt" "" bios ["/my data"] stacked=true uncounted=false`,
		`md0 md "raid1" "" bios [] stacked=true uncounted=false`,
		`nvme0n1 nvme "" "none" requests [] stacked=false uncounted=false`,
		`nvme0n10 nvme "" "" requests [] stacked=false uncounted=false`,
		`sda hdd "Spinner" "bfq" requests ["/"] stacked=false uncounted=false`,
		`sdb ssd "" "none" requests ["/home"] stacked=false uncounted=true`,
		`sdaa ssd "" "" requests ["/home"] stacked=false uncounted=false`,
		`zram0 zram "" "" bios [] stacked=false uncounted=false`,
		`filer:/export nfs4 "" "" none ["/nas" "/again"] stacked=false uncounted=false`,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestSelect(t *testing.T) {
	host := server(t)
	devices, err := host.Select([]string{"sda1", "/", "/my data", "/nas", "filer:/export", "/dev/sda", "/home"})
	must(t, err)
	var names []string
	for _, d := range devices {
		names = append(names, d.Name)
	}
	if want := []string{"sda", "dm-1", "filer:/export", "sdaa", "sdb"}; !slices.Equal(names, want) {
		t.Errorf("got %v, want %v", names, want)
	}
	for argument, want := range map[string]string{
		"sdz": "neither a disk nor a path", "": "neither a disk nor a path", "/run": "no disk or network mount holds", "/dev/stale": "does not list",
	} {
		if _, err := host.Select([]string{argument}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Select(%q) = %v, want %q", argument, err, want)
		}
	}
}

func TestOverlayOnPartitionOfRealDisk(t *testing.T) {
	disk := testenv.Loop(t, testenv.SparseFile(t, 16<<20), "--partscan")
	testenv.Run(t, "addpart", disk, "1", "2048", "16384")
	testenv.Run(t, "mkfs.ext4", "-q", disk+"p1")
	mount := func(source, kind, options string) string {
		dir := filepath.Join(t.TempDir(), "a b")
		must(t, os.Mkdir(dir, 0o755))
		must(t, unix.Mount(source, dir, kind, 0, options))
		t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
		return dir
	}
	base := mount(disk+"p1", "ext4", "")
	for _, layer := range []string{"lower", "upper", "work"} {
		must(t, os.Mkdir(filepath.Join(base, layer), 0o755))
	}
	merged := mount("overlay", "overlay", fmt.Sprintf("lowerdir=%s/lower,upperdir=%[1]s/upper,workdir=%[1]s/work", base))
	for _, path := range []string{disk + "p1", base, merged} {
		if got, err := Local().DisksUnder(path); err != nil || !slices.Equal(got, []string{filepath.Base(disk)}) {
			t.Errorf("under %s are %v (%v), want %s", path, got, err, disk)
		}
	}
}
