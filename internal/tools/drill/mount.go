package drill

import (
	"errors"
	"log/slog"
	"os"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/traffic"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	mountNamespace = "/proc/self/ns/mnt"
	deviceName     = "drill"
	// unusedCache is the size of a cache whose policy keeps nothing.
	unusedCache = size.MiB
)

// mount puts Ballast over the job's directory. If it fails the helper exits,
// which undoes what had been done.
func (j *job) mount(faults *inject.Injector, meter *traffic.Meter) (unmount func() error, err error) {
	if own, _ := os.Readlink(mountNamespace); own == j.OuterNamespace || j.OuterNamespace == "" {
		return nil, errors.New("the helper has no mount namespace of its own")
	}
	// The host's later mounts still show in here, and none made here shows outside.
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return nil, errNoNamespace(err)
	}
	intercept := fuse.Intercept{Traffic: meter, Faults: faults, Ops: model.AllOps, Classify: newDiskCache(faults).classify}
	if j.Uncached {
		intercept.Classify = model.Request.Uncached
	}
	settings, options := cache.Config{Size: unusedCache, Policy: "none"}, dir.Options{Covered: true, UsesKernelCache: j.CacheBytes == 0}
	if j.CacheBytes > 0 { // Reads feel the fault below the cache, so that hits escape it.
		const reads = 1 << model.Read
		settings, intercept.Ops = cache.Config{Size: j.CacheBytes}, model.AllOps&^reads
		options.Shape = func(file devices.Device, path string) devices.Device { return faults.WrapOps(file, path, reads) }
	}
	pages, err := cache.New(settings)
	if err != nil {
		return nil, err
	}
	partition, err := pages.AddPartition(cache.PartitionConfig{NoReadAhead: j.CacheBytes == 0})
	if err != nil {
		return nil, err
	}
	files, err := dir.Open(j.Directory, partition, options)
	if err != nil {
		return nil, err
	}
	namesStat := slices.ContainsFunc(j.Faults, func(f timedFault) bool { return f.Rule.Ops.Has(model.Stat) })
	m, err := fuse.NewInPlace(deviceName, j.Directory, files, fuse.Options{OneUser: j.OneUser, NoNameCache: j.Uncached || namesStat, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	m.SetIntercept(deviceName, intercept)
	if !j.Uncached {
		m.SetCaching(deviceName, func() fuse.Caching { return fuse.KernelCache })
	}
	before, err := mountinfo.GetMounts(nil)
	return func() error {
		unmountAllBut(before)
		// A loop device or another namespace may still hold the mount. Forcing ends the
		// connection, so that nothing waits for this process while it exits.
		_ = unix.Unmount(j.Directory, unix.MNT_FORCE|unix.MNT_DETACH) // Close detaches it otherwise.
		return errors.Join(m.Close(), files.Close())
	}, err
}

// unmountAllBut removes what the command has left mounted, newest first. Such a file
// system may lie in a file on the drill's mount, and must write to it while that is
// still served. Left to the helper's exit, it would wait for the helper for ever.
func unmountAllBut(kept []*mountinfo.Info) {
	now, _ := mountinfo.GetMounts(nil) // It was read a moment ago.
	for _, m := range slices.Backward(now) {
		if !slices.ContainsFunc(kept, func(k *mountinfo.Info) bool { return k.ID == m.ID }) {
			_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) // It may have gone with its parent.
		}
	}
}
