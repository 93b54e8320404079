package directio

import (
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
)

// maxSector is the largest sector that Linux supports.
const maxSector = 64 << 10

// alignment returns what O_DIRECT asks of offsets and of addresses, or zeroes
// if the file does not support it.
func alignment(fd int, device bool) (block, memory int) {
	if device {
		if sector, err := unix.IoctlGetUint32(fd, unix.BLKSSZGET); err == nil {
			return int(sector), min(int(sector), aligned.Page)
		}
		return aligned.Page, aligned.Page
	}
	// Whichever call fails leaves zeroes, which stand for "unknown".
	var stat unix.Statx_t
	var volume unix.Statfs_t
	_ = unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat)
	_ = unix.Fstatfs(fd, &volume)
	return fileAlignment(volume.Type, &stat)
}

// fileAlignment tells what a file system needs from what it only prefers.
func fileAlignment(fileSystem int64, stat *unix.Statx_t) (block, memory int) {
	block = int(stat.Dio_offset_align)
	switch {
	case fileSystem == unix.NFS_SUPER_MAGIC || fileSystem == unix.TMPFS_MAGIC:
		// They take any alignment, though NFS reports a page since Linux 6.18.
		// To write whole pages would undo other hosts' writes to the same ones.
		return 1, 1
	case stat.Mask&unix.STATX_DIOALIGN == 0:
		return aligned.Page, aligned.Page
	case block == 0:
		return 0, 0
	case block > maxSector || bits.OnesCount(uint(block)) != 1:
		// OpenZFS reports its record size, of up to 16 MiB, and takes pages. A
		// file system that refuses pages is then used without O_DIRECT.
		return aligned.Page, aligned.Page
	}
	// Each page's part of a buffer must hold whole sectors too.
	return block, min(max(block, int(stat.Dio_mem_align)), aligned.Page)
}
