package drill

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
)

// input gives every run the same standard input. It reads its source only as far
// as some run does, so a pipe that stays open holds nothing up.
type input struct {
	source  io.Reader
	spool   *os.File
	length  atomic.Int64          // of the spool
	failure atomic.Pointer[error] // set if the input was cut short

	reading sync.Mutex
	err     error // that ended the source
}

// newInput takes a source that may be nil, for no input.
func newInput(source io.Reader) (*input, error) {
	if source == nil {
		return &input{err: io.EOF}, nil
	}
	spool, err := os.CreateTemp("", "ballast")
	if err != nil {
		return nil, err
	}
	return &input{source: source, spool: spool}, os.Remove(spool.Name())
}

// open returns a pipe that carries the input from its start.
func (in *input) open() (*os.File, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	go func() {
		defer w.Close()
		buffer := make([]byte, 64<<10)
		for off := int64(0); in.fill(off, buffer); {
			n, err := io.Copy(w, io.NewSectionReader(in.spool, off, in.length.Load()-off))
			if off += n; err != nil { // The run is over.
				return
			}
		}
	}()
	return r, nil
}

// fill makes the spool longer than off, and reports false if the source ends first.
func (in *input) fill(off int64, buffer []byte) bool {
	if off < in.length.Load() {
		return true
	}
	in.reading.Lock()
	defer in.reading.Unlock()
	for off >= in.length.Load() && in.err == nil {
		n, readErr := in.source.Read(buffer)
		n, writeErr := in.spool.Write(buffer[:n])
		in.length.Add(int64(n))
		if in.err = cmp.Or(writeErr, readErr); in.err != nil && !errors.Is(in.err, io.EOF) {
			failure := fmt.Errorf("cannot pass on standard input: %w", in.err)
			in.failure.Store(&failure)
		}
	}
	return off < in.length.Load()
}
