package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/bypath"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// pathHost is the daemon as the commands by path see it.
type pathHost struct{ *Daemon }

func (d *Daemon) startPins() error {
	if d.inherited != nil { // [TakeOver] starts them once it has the pages.
		return nil
	}
	d.paths.Start()
	return nil
}

// checkPins follows links only for a pin that the names alone do not explain.
func checkPins(c config.Config) error {
	if len(c.Pins) == 0 {
		return nil
	}
	var given []string
	for _, dev := range c.Devices {
		given = append(given, dev.Source, dev.At)
		if c.Mount != "" {
			given = append(given, filepath.Join(c.Mount, dev.Name))
		}
	}
	var tops []string
	for _, path := range given {
		if absolute, err := filepath.Abs(path); path != "" && err == nil {
			tops = append(tops, absolute)
		}
	}
	for _, pin := range c.Pins {
		if bypath.CheckPin(pin, tops) == nil {
			continue
		}
		for _, path := range append(given, c.Mount) {
			if path != "" {
				tops = append(tops, pathsTo(config.Device{Source: path})...)
			}
		}
		if err := bypath.CheckPin(pin, tops); err != nil {
			return err
		}
	}
	return nil
}

// pathsTo returns the absolute paths of a source, as it was given and without
// links. It runs before a mount can cover the source.
func pathsTo(c config.Device) (paths []string) {
	if c.IsURI() {
		return nil
	}
	given, err := filepath.Abs(c.Source)
	if err != nil {
		return nil
	}
	if resolved, err := filepath.EvalSymlinks(given); err == nil && resolved != given {
		return []string{given, resolved}
	}
	return []string{given}
}

func (h pathHost) Trees() (trees []bypath.Tree) {
	mount, _ := filepath.Abs(h.Config().Mount)
	for _, dev := range h.allDevices() {
		tops := dev.sourcePaths
		switch m := dev.mount.Load(); {
		case m != nil && dev.config.At != "":
			tops = append([]string{m.Point()}, tops...)
		case m != nil && !dev.config.InPlace:
			tops = slices.Concat([]string{filepath.Join(m.Point(), dev.config.Name), filepath.Join(mount, dev.config.Name)}, tops)
		case h.Config().Mount != "":
			tops = append(slices.Clip(tops), filepath.Join(mount, dev.config.Name))
		case len(tops) == 0:
			continue
		}
		base := pathDevice{dev, h.Daemon, int64(h.cache.Stats().PageSize)}
		if files := dev.volume.Directory(); files != nil {
			trees = append(trees, bypath.Tree{Device: pathDirectory{base, files}, Tops: tops})
		} else {
			trees = append(trees, bypath.Tree{Device: pathDisk{base}, Tops: tops})
		}
	}
	return trees
}

func (pathHost) Memory(c config.Config) int64 {
	if c.Policy == "none" {
		return 0
	}
	return int64(c.Cache)
}

// pathDevice is what directories and disks have in common as a [bypath.Device].
type pathDevice struct {
	*device
	daemon   *Daemon
	pageSize int64
}

func (d pathDevice) Name() string { return d.config.Name }

func (d pathDevice) Cost(bytes int64) int64 {
	return max(1, (bytes+d.pageSize-1)/d.pageSize) * d.pageSize
}

func (d pathDevice) WarmTier() (room int64, end func()) { return d.tier.Load().Warm() }

// OthersReads counts misses, and the reads ahead of streams. A load makes at most one read.
func (d pathDevice) OthersReads() int64 {
	stats := d.partition.Stats()
	return int64(stats.Misses+stats.Reads) - d.loads.Load()
}

type pathDirectory struct {
	pathDevice
	files *dir.Directory
}

func (d pathDirectory) Walk(ctx context.Context, path string, visit func(*bypath.Entry)) error {
	return bypath.Walk(ctx, path, d.files.Reach, func(e *bypath.Entry) bool { return !d.files.IsOwnMount(&e.Stat) }, visit)
}

func (d pathDirectory) Describe(e *bypath.Entry, file *admin.File) {
	file.ResidentBytes, file.Hits, file.Misses = d.files.Usage(e.Dir, e.Name, &e.Stat)
	file.ResidentBytes = min(file.ResidentBytes, e.Size())
	if inTier := d.tier.Load(); inTier != nil {
		file.TierBytes = inTier.Holds(tierFileOf(dir.Contents{Path: e.Path, Version: dir.VersionOf(&e.Stat)}))
	}
}

func (d pathDirectory) Known(ctx context.Context, visit func(*bypath.Entry, admin.File)) error {
	if !d.files.WasUsed(".") {
		return nil
	}
	accepts := func(e *bypath.Entry) bool {
		return !d.files.IsOwnMount(&e.Stat) && (e.Stat.Mode&unix.S_IFMT != unix.S_IFDIR || d.files.WasUsed(e.Path))
	}
	return bypath.Walk(ctx, ".", d.files.Reach, accepts, func(e *bypath.Entry) {
		file := admin.File{Path: e.Path, SizeBytes: e.Size()}
		d.Describe(e, &file)
		visit(e, file)
	})
}

func (d pathDirectory) Open(path string) (bypath.File, error) {
	handle, err := d.files.OpenPath(path)
	return pathFile{handle, d.device}, err
}

func (d pathDirectory) Drop(ctx context.Context, path string) error {
	d.daemon.takingOver.Wait() // A file's pages may be on their way.
	return d.daemon.outsideRestart(func() error { return d.dropFiles(ctx, path) })
}

func (d pathDirectory) dropFiles(ctx context.Context, path string) error {
	var failure error
	dropped := map[dir.ID]bool{}
	for _, id := range d.files.DropOpenedAs(path) {
		dropped[id] = true
	}
	err := d.Walk(ctx, path, func(e *bypath.Entry) {
		dropped[dir.IDOf(&e.Stat)] = true
		if resident, _, _ := d.files.Usage(e.Dir, e.Name, &e.Stat); resident == 0 && d.tier.Load() == nil {
			return
		}
		if handle, err := d.files.OpenPath(e.Path); err == nil {
			handle.Drop(0, handle.Version().Size)
			handle.Close()
		} else if failure == nil && !errors.Is(err, fs.ErrNotExist) {
			failure = &fs.PathError{Op: "open", Path: e.Path, Err: err}
		}
	})
	if mount := d.mount.Load(); mount != nil {
		mount.DropFiles(d.config.Name, func(id dir.ID) bool { return dropped[id] })
	}
	return cmp.Or(err, failure)
}

type pathFile struct {
	*dir.Handle
	device *device
}

func (f pathFile) Load(off, length int64) error {
	f.device.tier.Load().AwaitWriter()
	defer f.device.loads.Add(1)
	return f.Prefetch(off, length)
}

func (f pathFile) Pin(length int64) (bypath.Pin, error) {
	pin, err := f.Handle.Pin(length)
	if err == nil {
		f.device.pins.Add(1)
	}
	return filePin{pin, f.device}, err
}

type filePin struct {
	*dir.Pin
	device *device
}

func (p filePin) Release() {
	p.Pin.Release()
	p.device.pins.Add(-1)
}

// pathDisk shows a disk as one file, and is also that file when open.
type pathDisk struct{ pathDevice }

func (d pathDisk) Walk(_ context.Context, path string, visit func(*bypath.Entry)) error {
	if path != "." {
		return unix.ENOTDIR
	}
	visit(&bypath.Entry{Path: path, Stat: unix.Statx_t{Size: uint64(d.pages.Size())}})
	return nil
}

func (d pathDisk) Describe(_ *bypath.Entry, file *admin.File) {
	stats := d.partition.Stats()
	file.ResidentBytes, file.Hits, file.Misses = min(stats.Resident, d.pages.Size()), stats.Hits, stats.Misses
	file.TierBytes = min(d.tier.Load().Status().Resident, d.pages.Size())
}

func (d pathDisk) Known(_ context.Context, visit func(*bypath.Entry, admin.File)) error {
	file := admin.File{Path: ".", SizeBytes: d.pages.Size()}
	d.Describe(nil, &file)
	visit(new(bypath.Entry), file)
	return nil
}

func (d pathDisk) Drop(_ context.Context, path string) error {
	if path != "." {
		return unix.ENOTDIR
	}
	return d.daemon.outsideRestart(func() error {
		d.drop()
		return nil
	})
}

func (d pathDisk) Open(string) (bypath.File, error) { return d, nil }
func (pathDisk) Close()                             {}

func (d pathDisk) Load(off, length int64) error {
	d.tier.Load().AwaitWriter()
	defer d.loads.Add(1)
	return d.volume.Prefetch(off, length)
}

func (d pathDisk) Pin(length int64) (bypath.Pin, error) {
	return diskPin{d.device, length, d.pages.Pin(length)}, nil
}

type diskPin struct {
	device *device
	length int64
	unpin  func()
}

func (p diskPin) Release() { p.unpin() }

func (p diskPin) Intact() bool {
	resident, _ := p.device.pages.Usage()
	return resident >= p.length
}
