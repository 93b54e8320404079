package directio

import (
	"bytes"
	"errors"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestQueuedTransfersAnswerAsPreadAndPwriteDo(t *testing.T) {
	q, f := sharedQueue(), open(t, testenv.SparseFile(t, 0))
	if q.context == 0 || f.direct == nil {
		testenv.Missing(t, "needs the kernel's asynchronous I/O, and O_DIRECT in TMPDIR")
	}
	fd, want, buffer := int(f.direct.Fd()), testenv.RandomBytes(aligned.Page, 1), aligned.Get(2*aligned.Page)
	defer aligned.Put(buffer)

	copy(buffer, want)
	if n, err := q.transfer(opWrite, fd, buffer[:aligned.Page], aligned.Page); n != aligned.Page || err != nil {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}
	clear(buffer)
	if n, err := q.transfer(opRead, fd, buffer, aligned.Page); err != nil || !bytes.Equal(buffer[:n], want) {
		t.Errorf("a read across the end gave %d bytes (%v), want the page written", n, err)
	}
	if _, err := q.transfer(opRead, -1, buffer, 0); !errors.Is(err, errNotQueued) {
		t.Errorf("a request that the kernel refused returned %v", err)
	}
	if err := unix.Mprotect(buffer, unix.PROT_READ); err != nil {
		t.Fatal(err)
	}
	defer unix.Mprotect(buffer, unix.PROT_READ|unix.PROT_WRITE) //nolint:errcheck // it is a mapping
	if _, err := q.transfer(opRead, fd, buffer, aligned.Page); !errors.Is(err, unix.EFAULT) {
		t.Errorf("a request that failed returned %v", err)
	}
}

func TestMoreTransfersThanTheQueueHolds(t *testing.T) {
	const pages = 2 * queueDepth
	path, want := testenv.RandomFile(t, pages*aligned.Page, 1), testenv.RandomBytes(pages*aligned.Page, 2)
	f := open(t, path)
	var transfers sync.WaitGroup
	for off := 0; off < len(want); off += aligned.Page {
		transfers.Go(func() {
			page, got := want[off:][:aligned.Page], make([]byte, aligned.Page)
			_, writeErr := f.WriteAt(page, int64(off))
			_, readErr := f.ReadAt(got, int64(off))
			if err := errors.Join(writeErr, readErr); err != nil || !bytes.Equal(got, page) {
				t.Errorf("the page at %d differs (%v)", off, err)
			}
		})
	}
	transfers.Wait()
	if !bytes.Equal(testenv.ReadFile(t, path), want) {
		t.Error("the file differs")
	}
}
