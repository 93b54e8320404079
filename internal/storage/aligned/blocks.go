package aligned

import (
	"errors"
	"io"
	"slices"
	"sync"
	"unsafe"
)

// maxBounce bounds the buffer that stands in for a caller's unaligned one.
const maxBounce = 256 << 10

// Transfer moves bytes as [io.ReaderAt] and [io.WriterAt] do.
type Transfer func(p []byte, off int64) (int, error)

// Blocks takes reads and writes of any offset, length and address, from many
// goroutines, and passes on only aligned ones. What is aligned already goes
// through without a copy.
type Blocks struct {
	// Size divides every offset and length passed on: a power of two, up to 64 KiB.
	Size int64
	// Memory divides every buffer's address: a power of two, up to Page.
	Memory int
	// Read and Write move whole blocks.
	Read, Write Transfer
	// WriteRagged writes within a block that Read found cut short by the end
	// of the storage, where writing the whole block would lengthen it.
	WriteRagged Transfer

	mu       sync.Mutex
	released sync.Cond
	held     []span
}

type span struct{ start, end int64 }

func (b *Blocks) floor(off int64) int64 { return off &^ (b.Size - 1) }
func (b *Blocks) ceil(off int64) int64  { return b.floor(off + b.Size - 1) }

func (b *Blocks) usable(p []byte) bool {
	return uintptr(unsafe.Pointer(unsafe.SliceData(p)))&uintptr(b.Memory-1) == 0
}

// ReadAt implements [io.ReaderAt].
func (b *Blocks) ReadAt(p []byte, off int64) (int, error) {
	end := off + int64(len(p))
	if len(p) == 0 {
		return 0, nil
	}
	if b.floor(off) == off && b.floor(end) == end && b.usable(p) {
		return b.Read(p, off)
	}
	bounce := Get(int(min(b.ceil(end)-b.floor(off), maxBounce)))
	defer Put(bounce)
	done := 0
	for done < len(p) {
		at := off + int64(done)
		start := b.floor(at)
		n, err := b.Read(bounce[:min(int64(len(bounce)), b.ceil(end)-start)], start)
		done += copy(p[done:], bounce[min(int(at-start), n):n])
		if err != nil && done < len(p) {
			return done, err
		}
	}
	return done, nil
}

// WriteAt implements [io.WriterAt].
func (b *Blocks) WriteAt(p []byte, off int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	defer b.unlock(b.lock(off, int64(len(p))))
	done := 0
	for done < len(p) {
		at, rest := off+int64(done), p[done:]
		var err error
		if whole := b.floor(int64(len(rest))); b.floor(at) == at && whole > 0 {
			rest = rest[:whole]
			err = b.writeWhole(rest, at)
		} else {
			rest = rest[:min(int64(len(rest)), b.floor(at)+b.Size-at)]
			err = b.patch(rest, at)
		}
		if err != nil {
			return done, err
		}
		done += len(rest)
	}
	return done, nil
}

func (b *Blocks) writeWhole(p []byte, off int64) error {
	if b.usable(p) {
		_, err := b.Write(p, off)
		return err
	}
	bounce := Get(min(len(p), maxBounce))
	defer Put(bounce)
	for part := range slices.Chunk(p, len(bounce)) {
		if _, err := b.Write(bounce[:copy(bounce, part)], off); err != nil {
			return err
		}
		off += int64(len(part))
	}
	return nil
}

// patch changes part of one block.
func (b *Blocks) patch(p []byte, off int64) error {
	block := Get(int(b.Size))
	defer Put(block)
	start := b.floor(off)
	_, err := b.Read(block, start)
	switch {
	case err == nil:
		copy(block[off-start:], p)
		_, err = b.Write(block, start)
	case errors.Is(err, io.EOF) && b.WriteRagged != nil:
		_, err = b.WriteRagged(p, off)
	}
	return err
}

// Exclusive calls change while no write touches the blocks of the range.
func (b *Blocks) Exclusive(off, length int64, change func() error) error {
	defer b.unlock(b.lock(off, length))
	return change()
}

// Interior calls change, as Exclusive does, on the part of the range that is
// made of whole pages and blocks, if there is one.
func (b *Blocks) Interior(off, length int64, change func(off, length int64) error) error {
	start, end := b.interior(off, length)
	if start == end {
		return nil
	}
	return b.Exclusive(start, end-start, func() error { return change(start, end-start) })
}

func (b *Blocks) interior(off, length int64) (start, end int64) {
	mask := max(b.Size, Page) - 1
	start = min((off+mask)&^mask, off+length)
	return start, max(start, (off+length)&^mask)
}

// Zero clears the interior of the range with zero, and writes its edges.
func (b *Blocks) Zero(off, length int64, zero func(off, length int64) error) error {
	if err := b.Interior(off, length, zero); err != nil {
		return err
	}
	start, end := b.interior(off, length)
	for _, edge := range []span{{off, start}, {end, off + length}} {
		if _, err := b.WriteAt(make([]byte, edge.end-edge.start), edge.start); err != nil {
			return err
		}
	}
	return nil
}

// lock waits until the blocks of the range are free, and takes them. Aligned
// writes need it too: a patch that had read the block before would undo them.
func (b *Blocks) lock(off, length int64) span {
	want := span{b.floor(off), b.ceil(off + length)}
	overlaps := func(s span) bool { return s.start < want.end && want.start < s.end }
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.released.L == nil {
		b.released.L = &b.mu
	}
	for slices.ContainsFunc(b.held, overlaps) {
		b.released.Wait()
	}
	b.held = append(b.held, want)
	return want
}

func (b *Blocks) unlock(s span) {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(b.held, s)
	b.held = slices.Delete(b.held, i, i+1)
	b.released.Broadcast()
}
