// Package handover is the channel over which a daemon passes its state and its
// open files to the process that replaces it.
//
// A message is a header of three little-endian 32-bit numbers (the version, the
// length of the value and the number of files), the value in gob's encoding, and
// one byte for each batch of files. gob matches fields by name and skips those
// that it does not know. So a release may add a field without a new version only if
// its zero value is safe, and if an earlier release may ignore it.
//
// Before it starts a successor, the daemon asks that binary which versions it can
// take over from. A release with several uses the newest that both know, and a
// successor answers in the version of the offer.
package handover

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Version is the only one that this release knows. Every later release must take
	// over from it: testdata/v1 has its messages.
	Version = 1
	// filesPerBatch is under the kernel's SCM_MAX_FD.
	filesPerBatch = 250
)

// FD stands for a file within a message. The zero FD is no file.
type FD int

// Files are those that go with one message.
type Files struct {
	fds []int
	err error
}

// Add keeps a duplicate of fd for the message. A failure shows when that is sent.
func (f *Files) Add(fd int) FD {
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		f.err = fmt.Errorf("cannot duplicate a descriptor: %w", err)
		return 0
	}
	f.fds = append(f.fds, duplicate)
	return FD(len(f.fds))
}

// AddConn is Add for a file or a socket that package os or net manages.
func (f *Files) AddConn(conn syscall.Conn) (fd FD) {
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(number uintptr) { fd = f.Add(int(number)) })
	}
	f.err = cmp.Or(f.err, err)
	return fd
}

// Take returns a descriptor that the caller then owns, or -1 if there is none.
func (f *Files) Take(fd FD) int {
	if fd <= 0 || int(fd) > len(f.fds) {
		return -1
	}
	taken := f.fds[fd-1]
	f.fds[fd-1] = -1
	return taken
}

// Close closes the files that were not taken.
func (f *Files) Close() {
	for _, fd := range f.fds {
		if fd >= 0 {
			unix.Close(fd)
		}
	}
	f.fds = nil
}

// Channel is one end of a hand-over. Between messages it carries plain bytes.
type Channel struct{ *net.UnixConn }

// WithPatience returns the channel's plain bytes, of which no read waits longer than limit.
func (c *Channel) WithPatience(limit time.Duration) io.ReadWriter { return patient{c, limit} }

type patient struct {
	net.Conn
	limit time.Duration
}

func (p patient) Read(into []byte) (int, error) {
	_ = p.SetReadDeadline(time.Now().Add(p.limit)) // It fails only once closed.
	return p.Conn.Read(into)
}

func newChannel(fd int) (*Channel, error) {
	file := os.NewFile(uintptr(fd), "hand-over")
	defer file.Close()
	conn, err := net.FileConn(file)
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, fmt.Errorf("%s is set, but no daemon is handing over (%w): unset it", variable, err)
	}
	return &Channel{socket}, nil
}

// Send sends a value, and its files unless they are nil. It closes those.
func (c *Channel) Send(value any, files *Files) error {
	if files == nil {
		files = new(Files)
	}
	defer files.Close()
	var body bytes.Buffer
	if err := cmp.Or(files.err, gob.NewEncoder(&body).Encode(value)); err != nil {
		return err
	}
	if err := binary.Write(c, binary.LittleEndian, [3]uint32{Version, uint32(body.Len()), uint32(len(files.fds))}); err != nil {
		return err
	}
	if _, err := body.WriteTo(c); err != nil {
		return err
	}
	for batch := range slices.Chunk(files.fds, filesPerBatch) {
		if _, _, err := c.WriteMsgUnix([]byte{0}, unix.UnixRights(batch...), nil); err != nil {
			return err
		}
	}
	return nil
}

// Receive fills in a value, and returns the files that came with it.
func (c *Channel) Receive(value any) (*Files, error) {
	var header [3]uint32
	if err := binary.Read(c, binary.LittleEndian, &header); err != nil {
		return nil, err
	}
	if header[0] != Version {
		return nil, fmt.Errorf("the other process hands over in version %d, and this release knows only %d: stop the daemon and start it again", header[0], Version)
	}
	body := make([]byte, header[1])
	if _, err := io.ReadFull(c, body); err != nil {
		return nil, err
	}
	files := new(Files)
	for len(files.fds) < int(header[2]) {
		if err := c.receiveBatch(files); err != nil {
			files.Close()
			return nil, err
		}
	}
	return files, gob.NewDecoder(bytes.NewReader(body)).Decode(value)
}

func (c *Channel) receiveBatch(files *Files) error {
	control := make([]byte, unix.CmsgSpace(4*filesPerBatch))
	_, length, flags, _, err := c.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return err
	}
	messages, err := unix.ParseSocketControlMessage(control[:length])
	if err != nil || len(messages) != 1 || flags&unix.MSG_CTRUNC != 0 {
		return errors.New("some open files did not arrive: raise the limit on open files")
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	files.fds = append(files.fds, fds...)
	return err
}
