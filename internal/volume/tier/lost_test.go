package tier

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestALostTierGuardsWritesUntilItIsErased(t *testing.T) {
	t.Parallel()
	config := Config{Dir: t.TempDir(), Size: MinSize, PageSize: page, Log: slog.New(slog.DiscardHandler)}
	healed := make(chan struct{})
	config.wrap = func(_ string, opened file) file {
		<-healed
		return opened
	}
	tier, lost := Reopen(config, t.Context().Done())
	if tier != nil || lost.IsErased() || lost.Status().State != StateBypassed {
		t.Fatalf("a hung disk gave %v and %+v", tier, lost)
	}
	r, path := newRig(t, roomy), testenv.SparseFile(t, 1)
	promised, image := r.open(newSource(size.MiB, 1, 0), false), r.open(newSource(size.MiB, 1, 0), false)
	lost.Guard(Disk{Exclusive: true, Pages: promised.pages})
	versioned := &disk{Disk: Disk{Source: path, Inode: inodeOf(t, path), Pages: image.pages}}
	lost.Guard(versioned.Disk)
	proof := versioned.proof()
	if must(t, writeDisk(image, []byte{1}, 0)); versioned.proof() == proof {
		t.Error("the image kept its version")
	}
	if err := writeDisk(promised, []byte{1}, 0); !errors.Is(err, syscall.EIO) {
		t.Errorf("a write to an exclusive disk returned %v", err)
	}
	close(healed)
	testenv.Eventually(t, "the write to pass", func() bool { return writeDisk(promised, []byte{1}, 0) == nil })
	if _, err := os.Stat(filepath.Join(config.Dir, indexName)); err == nil {
		t.Error("the index is still there")
	}
}
