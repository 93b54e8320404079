package directio

import (
	"bytes"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestWhateverAlignmentIsReportedAFileCanBeUsed(t *testing.T) {
	const zfs = 0x2fc12fc1
	for _, test := range []struct {
		fileSystem int64
		reported   uint32
		want       int
	}{
		{unix.EXT4_SUPER_MAGIC, 512, 512},
		{unix.XFS_SUPER_MAGIC, 16 << 10, 16 << 10},
		{unix.NFS_SUPER_MAGIC, 4096, 1},
		{zfs, 1536, 4096}, // a file of one record has a record of its own size
		{zfs, 128 << 10, 4096},
		{zfs, 1 << 20, 4096},
		{zfs, 16 << 20, 4096},
	} {
		block, memory := fileAlignment(test.fileSystem, &unix.Statx_t{Mask: unix.STATX_DIOALIGN, Dio_offset_align: test.reported, Dio_mem_align: 4})
		if block != test.want {
			t.Fatalf("%+v: the alignment is %d", test, block)
		}
		f, want := open(t, testenv.RandomFile(t, 1<<20, 1)), testenv.RandomBytes(1<<20, 1)
		f.blocks.Size, f.blocks.Memory = int64(block), memory
		copy(want[500_001:], "changed")
		if _, err := f.WriteAt([]byte("changed"), 500_001); err != nil {
			t.Fatal(err)
		}
		got := make([]byte, 600_000)
		if _, err := f.ReadAt(got, 300_001); err != nil || !bytes.Equal(got, want[300_001:][:len(got)]) {
			t.Errorf("%+v: the bytes differ (%v)", test, err)
		}
	}
}
