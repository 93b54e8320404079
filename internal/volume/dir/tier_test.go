package dir

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestEveryKindOfWriteIsAnnouncedOnceAndMayBeRefused(t *testing.T) {
	for name, write := range map[string]func(*Handle) error{
		"write": func(h *Handle) error {
			_, err := h.WriteAt([]byte("b"), 0)
			return err
		},
		"truncate":    func(h *Handle) error { return h.Truncate(1) },
		"passthrough": func(h *Handle) error { return h.Bypass(true) },
	} {
		var told []Version
		refusal, ended, versions := error(unix.EIO), 0, 0
		f := newFixture(t, Options{
			OnVersion: func(Contents) func() {
				versions++
				return func() {}
			},
			BeforeWrite: func(c Contents, _ int) (func(), error) {
				if refusal != nil {
					return nil, refusal
				}
				told = append(told, c.Version)
				return func() { ended++ }, nil
			},
		})
		f.put("a", 'a', page)
		old, h := f.version("a"), f.open("a", unix.O_RDWR)
		if err := write(h); !errors.Is(err, unix.EIO) || f.version("a") != old {
			t.Errorf("a refused %s returned %v", name, err)
		}
		refusal = nil
		must(t, write(h), write(h))
		f.put("a", 'c', 2*page)
		if must(t, h.Revalidate()); versions != 1 || ended != 0 {
			t.Errorf("during the %s, %d versions were announced and %d writes had ended", name, versions, ended)
		}
		if h.Close(); len(told) != 1 || told[0] != old || ended != 1 {
			t.Errorf("%s announced %v and ended %d times, want %v", name, told, ended, old)
		}
	}
}

// The files of such an overlay have a device number that no folder and no mount has.
func TestAFlushFindsARenamedFileOnAnOverlayOfTwoFileSystems(t *testing.T) {
	layers, f := testenv.FastFileSystem(t, "ext4", 64*size.MiB), newFixture(t, Options{})
	upper, work := layers.Dir+"/upper", layers.Dir+"/work"
	must(t, os.Mkdir(upper, 0o700), os.Mkdir(work, 0o700), os.Mkdir(f.below("o"), 0o700))
	if err := unix.Mount("overlay", f.below("o"), "overlay", 0, "xino=off,lowerdir="+t.TempDir()+",upperdir="+upper+",workdir="+work); err != nil {
		testenv.Missing(t, "needs overlayfs: %v", err)
	}
	defer func() { must(t, unix.Unmount(f.below("o"), unix.MNT_DETACH)) }()
	h := f.open("o/new", unix.O_RDWR|unix.O_CREAT)
	_, err := h.WriteAt(make([]byte, 64*page), 0)
	h.Close()
	must(t, err, os.Rename(f.below("o/new"), f.below("o/final")))
	_, before := layers.Requests()
	must(t, f.Flush())
	if _, after := layers.Requests(); after == before {
		t.Error("the flush wrote nothing")
	}
}
