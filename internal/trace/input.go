package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// inputBufferBytes holds the largest blktrace event, payload included.
const inputBufferBytes = 128 << 10

// An input is one file or stream, decompressed.
type input struct {
	*bufio.Reader
	name    string
	size    int64 // before decompression; -1 for a stream
	cut     bool  // the data ended in the middle of a record or a compressed frame
	closers []func()
}

func openInput(path string, stdin io.Reader, progress *atomic.Int64) (*input, error) {
	in := &input{name: "standard input", size: -1}
	source := stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		in.name, source = path, file
		in.closers = append(in.closers, func() { file.Close() })
	}
	if err := in.start(source, progress); err != nil {
		in.close()
		return nil, fmt.Errorf("%s: %w", in.name, err)
	}
	return in, nil
}

func (in *input) start(source io.Reader, progress *atomic.Int64) error {
	if file, ok := source.(*os.File); ok {
		stat, err := file.Stat()
		switch {
		case err != nil:
			return err
		case stat.IsDir():
			return errors.New("this is a directory; name the trace files in it")
		case stat.Mode().IsRegular():
			in.size = stat.Size()
		}
	}
	in.buffer(&counter{source, progress})
	switch stored := in.Reader; {
	case in.startsWith("\x1f\x8b\x08"):
		unzip, err := gzip.NewReader(stored)
		if err != nil {
			return fmt.Errorf("the gzip header is damaged: %w", err)
		}
		in.buffer(unzip)
	case in.startsWith("\x28\xb5\x2f\xfd"), in.startsWith("\x50\x2a\x4d\x18"): // pzstd starts with a skippable frame.
		unzip, err := zstd.NewReader(stored, zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderMaxWindow(MaxWindowBytes), zstd.WithDecoderMaxMemory(MaxWindowBytes))
		if err != nil {
			return err
		}
		in.closers = append(in.closers, unzip.Close)
		in.buffer(unzip)
	case in.startsWith("BZh"):
		in.buffer(bzip2.NewReader(stored))
	}
	if _, err := in.Peek(1); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (in *input) buffer(source io.Reader) {
	in.Reader = bufio.NewReaderSize(&stickyErrorReader{source: source, in: in}, inputBufferBytes)
}

func (in *input) startsWith(magic string) bool {
	head, _ := in.Peek(len(magic)) // The next read repeats any error.
	return string(head) == magic
}

// records returns at least one buffered record of the given size, without
// consuming any. A partial record at the end marks the input as cut.
func (in *input) records(size int) ([]byte, error) {
	if head, err := in.Peek(size); err != nil {
		in.cut = in.cut || len(head) > 0
		return nil, in.wrap(err)
	}
	return in.Peek(in.Buffered())
}

// skip consumes bytes that have been peeked, which cannot fail.
func (in *input) skip(n int) { _, _ = in.Discard(n) }

func (in *input) wrap(err error) error {
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return fmt.Errorf("%s: %w", in.name, err)
}

func (in *input) close() {
	for _, release := range in.closers {
		release()
	}
	in.closers = nil
}

// checkContainer returns a helpful error for the archives that people mistake
// for a trace.
func checkContainer(head []byte) error {
	switch {
	case bytes.HasPrefix(head, []byte("\xfd7zXZ\x00")):
		return errors.New("xz is not read directly; pipe the file through xz -dc and give - as the trace")
	case bytes.HasPrefix(head, []byte("PK\x03\x04")):
		return errors.New("this is a zip archive or a workbook; unpack it, or save it as CSV")
	case bytes.HasPrefix(head, []byte("\x1f\x8b\x08")), bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")):
		return errors.New("the file is compressed twice; decompress it once")
	case len(head) > 263 && string(head[257:262]) == "ustar" && bytes.IndexByte(head[:257], 0) >= 0:
		return errors.New("this is a tar archive; unpack it and name the trace files in it")
	}
	return nil
}

type counter struct {
	source io.Reader
	total  *atomic.Int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	c.total.Add(int64(n))
	return n, err
}

// stickyErrorReader returns its source's last error on every later read. It
// turns an unexpected end into io.EOF, and marks the input as cut.
type stickyErrorReader struct {
	source io.Reader
	in     *input
	err    error
}

func (e *stickyErrorReader) Read(p []byte) (n int, err error) {
	if e.err != nil {
		return 0, e.err
	}
	n, e.err = e.source.Read(p)
	switch {
	case errors.Is(e.err, io.ErrUnexpectedEOF):
		e.in.cut, e.err = true, io.EOF
	case errors.Is(e.err, zstd.ErrWindowSizeExceeded), errors.Is(e.err, zstd.ErrDecoderSizeExceeded):
		e.err = fmt.Errorf("the zstd window is over the limit of %d MiB; pipe the file through zstd -dc --long=31", MaxWindowBytes>>20)
	}
	return n, e.err
}
