package bench

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/errgroup"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// directLoopback is go-fuse's loopback with its files open for direct I/O: each
// read goes to the server, which answers from the kernel's cache below.
type directLoopback struct{ *fusefs.LoopbackNode }

func (directLoopback) WrapChild(_ context.Context, child fusefs.InodeEmbedder) fusefs.InodeEmbedder {
	return &directLoopback{child.(*fusefs.LoopbackNode)}
}

func (n *directLoopback) Open(ctx context.Context, flags uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	file, _, errno := n.LoopbackNode.Open(ctx, flags&^syscall.O_DIRECT)
	return file, fuse.FOPEN_DIRECT_IO, errno
}

// mountLoopback has the settings of go-fuse's example. This process serves it,
// so only children may use it. A direct mount would leak /dev/fuse to them, and
// they would then wait for ever if this process were killed.
func mountLoopback(b *testing.B, source string) string {
	testenv.NeedTools(b, "fusermount3")
	point, timeout := testenv.MountPoint(b), time.Second
	root := &directLoopback{&fusefs.LoopbackNode{RootData: &fusefs.LoopbackRoot{Path: source}}}
	root.RootData.RootNode = root
	server, err := fusefs.Mount(point, root, &fusefs.Options{
		AttrTimeout: &timeout, EntryTimeout: &timeout,
		MountOptions: fuse.MountOptions{DisabledCapabilities: fuse.CAP_PASSTHROUGH},
	})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = server.Unmount() }) // MountPoint insists, if need be
	return point
}

// mountRclone starts rclone with its cache of whole files, which lies on disk.
func mountRclone(b *testing.B, source string, flags ...string) (*testenv.Process, string) {
	testenv.NeedTools(b, "rclone")
	cache, point := b.TempDir(), testenv.MountPoint(b)
	args := []string{"mount", source, point, "--config=", "--cache-dir", cache, "--vfs-cache-mode", "full"}
	rclone := testenv.Start(b, "rclone", append(args, flags...)...)
	rclone.Await("rclone to mount", func() bool {
		entries, _ := os.ReadDir(point)
		return len(entries) > 0
	})
	return rclone, point
}

// BenchmarkMountHits has every mount answer from memory: Ballast from its own
// cache, the others from the kernel's cache of the files below them.
func BenchmarkMountHits(b *testing.B) {
	testenv.NeedTools(b, "fio")
	source, file := filepath.Split(testenv.RandomFile(b, 256*size.MiB, 1))
	point := testenv.MountPoint(b)
	daemon := testenv.Serve(b, "--cache", "512MiB", "--mount", point, "dir="+source)
	_, rclone := mountRclone(b, source)
	names, dirs := []string{"ballast", "loopback", "rclone"}, []string{point + "/dir", mountLoopback(b, source), rclone}
	for _, dir := range dirs {
		testenv.Run(b, "dd", "if="+filepath.Join(dir, file), "of=/dev/null", "bs=1M", "iflag=direct")
	}
	testenv.Run(b, "sync", "--file-system", source) // so that no write-back runs beside the rounds
	warm := daemon.Device("dir").Misses
	for _, load := range []struct {
		block   string
		readers int
	}{{"4KiB", 1}, {"4KiB", 4}, {"128KiB", 1}, {"1MiB", 1}} {
		b.Run(fmt.Sprintf("%s/readers=%d", load.block, load.readers), func(b *testing.B) {
			iops := make([][]float64, len(dirs))
			for round := range nbdRounds {
				for turn := range dirs {
					i := (round + turn) % len(dirs)
					iops[i] = append(iops[i], testenv.Fio(b, "--filename="+filepath.Join(dirs[i], file), "--ioengine=psync", "--direct=1",
						"--rw=randread", "--norandommap", "--gtod_reduce=1", "--invalidate=0", "--time_based", "--runtime="+nbdTurn.String(),
						"--bs="+strings.TrimSuffix(load.block, "iB"), fmt.Sprint("--numjobs=", load.readers)).Read.IOPS)
				}
			}
			b.ReportMetric(0, "ns/op")
			for i, name := range names {
				if b.Logf("%-9s %7.0f IOPS", name, median(iops[i])); i > 0 {
					b.ReportMetric(medianRatio(iops[0], iops[i]), "iops/"+name)
				}
			}
		})
	}
	if misses := daemon.Device("dir").Misses - warm; misses != 0 {
		b.Errorf("%d pages missed", misses)
	}
}

// openLoops opens the files that stand for the three loop devices in dir, so
// that the kernel caches nothing above the mount.
func openLoops(b *testing.B, dir string) (disks []io.ReaderAt) {
	for _, name := range loopNames {
		file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDONLY|syscall.O_DIRECT, 0)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { file.Close() })
		disks = append(disks, file)
	}
	return disks
}

// rcloneRate is steadyRate through rclone. It cannot front a block device, so it
// gets the equally slow files behind the loop devices. Its cache on disk is held
// to the size of Ballast's, and so is the memory that it may take after its start.
func rcloneRate(b *testing.B, loops []string) float64 {
	links := b.TempDir()
	for i, loop := range loops {
		backing := testenv.ReadFile(b, "/sys/block/"+filepath.Base(loop)+"/loop/backing_file")
		path := strings.TrimSuffix(string(backing), "\n")
		testenv.Run(b, "dd", "if="+path, "iflag=nocache", "count=0")
		if err := os.Symlink(path, filepath.Join(links, loopNames[i])); err != nil {
			b.Fatal(err)
		}
	}
	// Without a small buffer it reads 16 MiB ahead of every request.
	rclone, point := mountRclone(b, links, "--copy-links", "--buffer-size", "0",
		"--vfs-cache-max-size", fmt.Sprint(loopCache, "B"), "--vfs-cache-poll-interval", "1s")
	group := testenv.MemoryCgroup(b, loopCache*103/100)
	if err := os.WriteFile(group.Procs(), fmt.Append(nil, rclone.PID()), 0); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(rclone.Kill) // before its cgroup goes
	return steadyRate(b, openLoops(b, point))
}

func BenchmarkThreeLoopsThroughMount(b *testing.B) {
	loops := threeLoops(b)
	var kernel, ours float64
	b.Run("ballast", func(b *testing.B) {
		kernel = kernelCacheRate(b, loops)
		point := testenv.MountPoint(b)
		daemon := serveLoops(b, loops, "--mount", point)
		ours = steadyRate(b, openLoops(b, point))
		b.Logf("ballast: %.0f reads/s\n%s", ours, daemon.Run("status"))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(ours/kernel, "reads/kernel")
	})
	b.Run("rclone", func(b *testing.B) {
		theirs := rcloneRate(b, loops)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(theirs, "reads/s")
		if ours > 0 {
			b.ReportMetric(ours/theirs, "ballast/rclone")
		}
	})
}

// BenchmarkMillionFiles walks and reads a million files, and reports the daemon's
// peak resident memory after a fifth of them and after all. The files are holes,
// which fill pages like any others and spare the disk.
func BenchmarkMillionFiles(b *testing.B) {
	const dirs, filesInDir, fileBytes, cache = 1000, 1000, 3000, 64 * size.MiB
	inEach := func(root string, first, end int, work func(dir string) error) {
		var group errgroup.Group
		group.SetLimit(4)
		for dir := first; dir < end; dir++ {
			group.Go(func() error { return work(fmt.Sprint(root, "/", dir)) })
		}
		if err := group.Wait(); err != nil {
			b.Fatal(err)
		}
	}
	source, point := b.TempDir(), testenv.MountPoint(b)
	inEach(source, 0, dirs, func(dir string) error {
		err := os.Mkdir(dir, 0o755)
		for i := 0; i < filesInDir && err == nil; i++ {
			path := fmt.Sprint(dir, "/file-", i)
			if err = syscall.Mknod(path, syscall.S_IFREG|0o644, 0); err == nil {
				err = os.Truncate(path, fileBytes)
			}
		}
		return err
	})
	daemon := testenv.Serve(b, "--cache", size.Bytes(cache).String(), "--mount", point, "dir="+source)
	walk := func(first, end int) (peakMiB float64) {
		inEach(point+"/dir", first, end, func(dir string) error {
			return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && !entry.IsDir() {
					_, err = os.ReadFile(path)
				}
				return err
			})
		})
		_, peak := daemon.RSS()
		return float64(peak) / size.MiB
	}
	start := time.Now()
	early, late := walk(0, dirs/5), walk(dirs/5, dirs)
	b.ReportMetric(dirs*filesInDir/time.Since(start).Seconds(), "files/s")
	if read := daemon.Device("dir").OriginReadBytes; read != dirs*filesInDir*fileBytes {
		b.Errorf("%d bytes were read", read)
	}
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", daemon.PID()))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(early, "MiB-at-200k")
	b.ReportMetric(late, "MiB-at-1M")
	b.ReportMetric(float64(len(descriptors)), "descriptors")
}
