package sim

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/ballastcache/ballast/internal/trace"
)

// A spool keeps the requests of a pipe in an unlinked temporary file, so that
// they can be read again.
type spool struct {
	file   *os.File
	buffer []byte
}

func newSpool() (*spool, error) {
	file, err := os.CreateTemp("", "ballast-sim")
	if err != nil {
		return nil, spoolError(err)
	}
	return &spool{file: file}, os.Remove(file.Name())
}

func spoolError(err error) error {
	return fmt.Errorf("keeping a copy of the piped trace: %w; set TMPDIR to a folder with room, or give the trace as a file", err)
}

func (s *spool) write(batch []trace.Request) error {
	s.buffer = s.buffer[:0]
	for _, r := range batch {
		client := uint64(r.Client) << 1
		if r.Write {
			client |= 1
		}
		for _, field := range [...]uint64{uint64(r.Time), uint64(r.Latency), uint64(r.Offset), uint64(r.Length), r.Object, uint64(r.Device), client} {
			s.buffer = binary.AppendUvarint(s.buffer, field)
		}
	}
	if _, err := s.file.Write(s.buffer); err != nil {
		return spoolError(err)
	}
	return nil
}

func (s *spool) source() trace.Source {
	return spoolReader{bufio.NewReaderSize(io.NewSectionReader(s.file, 0, math.MaxInt64), 64<<10)}
}

type spoolReader struct{ bytes *bufio.Reader }

func (s spoolReader) Read(batch []trace.Request) (int, error) {
	for n := range batch {
		var f [7]uint64
		for i := range f {
			var err error
			if f[i], err = binary.ReadUvarint(s.bytes); errors.Is(err, io.EOF) && n > 0 {
				return n, nil
			} else if err != nil {
				return 0, err
			}
		}
		batch[n] = trace.Request{
			Time: time.Duration(f[0]), Latency: time.Duration(f[1]), Offset: int64(f[2]), Length: int64(f[3]),
			Object: f[4], Device: uint32(f[5]), Client: uint32(f[6] >> 1), Write: f[6]&1 != 0,
		}
	}
	return len(batch), nil
}
