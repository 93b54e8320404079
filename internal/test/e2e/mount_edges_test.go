package e2e

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// memoryVolume returns the top of a new tmpfs or ramfs.
func memoryVolume(t *testing.T, kind, options string) string {
	testenv.NeedRoot(t)
	dir := t.TempDir()
	if err := unix.Mount(kind, dir, kind, 0, options); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // or TempDir complains
	return dir
}

func TestTheMountServesEverySizeExactly(t *testing.T) {
	sources := map[string]func(*testing.T) string{
		"direct":             (*testing.T).TempDir,
		"direct I/O refused": func(t *testing.T) string { return memoryVolume(t, "ramfs", "") },
	}
	for name, newDir := range sources {
		t.Run(name, func(t *testing.T) {
			dir, images := newDir(t), newDir(t)
			m := serveMount(t, "dir="+dir)
			for _, length := range []int{0, 1, 512, 4095, 4097} {
				name, want := fmt.Sprint("size", length), testenv.RandomBytes(length, 1)
				m.must(os.WriteFile(dir+"/"+name, want, 0o644), os.WriteFile(images+"/"+name, want, 0o644))
				m.Run("add", name+"="+images+"/"+name)
				for above, below := range map[string]string{"dir/" + name: dir + "/" + name, name: images + "/" + name} {
					if !bytes.Equal(testenv.ReadFile(t, m.path(above)), want) {
						t.Errorf("%s has the wrong bytes", above)
					}
					changed := bytes.Clone(want)
					clear(changed[length/2:])
					_, err := m.open(above, os.O_WRONLY).WriteAt(changed[length/2:], int64(length/2))
					if m.must(err); !bytes.Equal(testenv.ReadFile(t, below), changed) {
						t.Errorf("after a write to the end of %s, its source has the wrong bytes", above)
					}
				}
			}
		})
	}
}

func TestWhatWasSyncedInTheMountOutlivesTheDaemon(t *testing.T) {
	dir, image, want := t.TempDir(), testenv.SparseFile(t, 5000), testenv.RandomBytes(5000, 1)
	m := serveMount(t, "dir="+dir+",writeback", "disk="+image+",writeback")
	for _, name := range []string{"dir/f", "disk"} {
		file := m.open(name, os.O_WRONLY|os.O_CREATE)
		_, err := file.Write(want)
		m.must(err, file.Sync())
	}
	_, err := m.open("dir/g", os.O_WRONLY|os.O_CREATE|unix.O_DSYNC).Write(want)
	m.must(err)
	m.Kill()
	for _, path := range []string{dir + "/f", dir + "/g", image} {
		if !bytes.Equal(testenv.ReadFile(t, path), want) {
			t.Errorf("%s lost a write", path)
		}
	}
}
