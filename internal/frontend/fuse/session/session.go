// Package session is one connection to the kernel's FUSE: it mounts, reads the
// requests, and sends replies and notices. go-fuse decodes the requests.
//
// go-fuse's own server keeps several threads asleep in the kernel, and to wake
// one takes longer than to answer most requests. See workers.go for what this
// package does instead.
package session

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Session is safe for concurrent use.
type Session struct {
	device   *os.File
	raw      syscall.RawConn // keeps the descriptor from being closed during a call
	protocol *fuse.ProtocolServer
	settings fuse.InitIn
	init     []byte // the request that they came in
	gate     gate
	maxWrite int
	timer    Timer // may be nil
	timing   timing
	workers  workers
	ended    chan struct{}
}

// Mount mounts a file system at point and agrees on settings with the kernel. No
// other request is answered before [Session.Serve]. Of the options that concern
// mounting it follows Name, Options, AllowOther, MaxWrite and DirectMountStrict.
func Mount(fs fuse.RawFileSystem, point string, options *fuse.MountOptions) (*Session, error) {
	mount := mountByHelper
	if options.DirectMountStrict {
		mount = mountDirectly
	}
	fd, err := mount(point, options)
	if err != nil {
		return nil, err
	}
	s, err := newSession(fs, fd, options)
	if err == nil {
		err = s.answerInit(fd)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the kernel did not start the mount: %w", err), s.device.Close(), Detach(point))
	}
	return s, nil
}

func newSession(fs fuse.RawFileSystem, fd int, options *fuse.MountOptions) (s *Session, err error) {
	s = &Session{
		device:   os.NewFile(uintptr(fd), "/dev/fuse"),
		maxWrite: options.MaxWrite,
		ended:    make(chan struct{}),
	}
	s.timer, _ = fs.(Timer)
	s.protocol = fuse.NewProtocolServer(directReplies{fs, s}, options)
	s.raw, err = s.device.SyscallConn()
	return s, err
}

func (s *Session) noteInit(request []byte) {
	s.init = bytes.Clone(request)
	copy(bytesOf(&s.settings), request)
}

func (s *Session) answerInit(fd int) error {
	b, err := newBuffers(s.maxWrite)
	if err != nil {
		return err
	}
	defer b.free()
	request, err := b.read(fd)
	if err != nil {
		return err
	}
	s.noteInit(request)
	return s.answer(fd, request, b)
}

// answer fails if the kernel refuses the reply.
func (s *Session) answer(fd int, request []byte, b *buffers) error {
	b.inputs[0] = request
	length, code := s.protocol.HandleRequest(b.inputs[:], b.outputs[:])
	reply := b.outputs[0]
	switch {
	case !code.Ok():
		*(*fuse.OutHeader)(unsafe.Pointer(&reply[0])) = fuse.OutHeader{Length: outHeaderBytes, Status: -int32(code), Unique: headerOf(request).Unique}
	case length == 0 || (*fuse.OutHeader)(unsafe.Pointer(&reply[0])).Status == -int32(replied):
		return nil
	case headerOf(request).Opcode == opSetLockWait && (*fuse.OutHeader)(unsafe.Pointer(&reply[0])).Status == -int32(Postponed):
		s.postpone(request)
		return nil
	}
	_, err := unix.Write(fd, reply[:binary.NativeEndian.Uint32(reply)])
	return err
}

// directReplies sends a read's result from where it lies. go-fuse would copy it
// to the worker's buffer first, and no budget would then count that.
type directReplies struct {
	fuse.RawFileSystem
	session *Session
}

// replied stands for a request that has had its reply. No errno is this large.
const replied = fuse.Status(4095)

func (d directReplies) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	result, code := d.RawFileSystem.Read(interrupted, in, buffer)
	if result == nil || !code.Ok() {
		return result, code
	}
	defer result.Done()
	data, code := result.Bytes(buffer)
	if !code.Ok() {
		return nil, code
	}
	d.session.send(fuse.OutHeader{Unique: in.Unique}, data)
	return nil, replied
}

const outHeaderBytes = uint32(unsafe.Sizeof(fuse.OutHeader{}))

func headerOf(request []byte) *fuse.InHeader { return (*fuse.InHeader)(unsafe.Pointer(&request[0])) }

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// Serve starts to answer requests, and returns once the mount at point does.
func (s *Session) Serve(point string) error {
	s.workers.start(s)
	// Go polls each file that it opens, in a call that would hold up the garbage
	// collector and so the reply. After one refusal the kernel stops asking, and
	// go-fuse has a file for the purpose.
	fd, err := unix.Open(filepath.Join(point, ".go-fuse-epoll-hack"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0) // Only the request matters.
	return unix.Close(fd)
}

// Ended is closed once the file system is unmounted and unused.
func (s *Session) Ended() <-chan struct{} { return s.ended }

// KernelSettings returns what the kernel offered at the start.
func (s *Session) KernelSettings() *fuse.InitIn { return &s.settings }

// control fails with EBADF once the session has ended.
func (s *Session) control(use func(fd int) error) (errno syscall.Errno) {
	if s.raw.Control(func(fd uintptr) { errno, _ = errors.AsType[syscall.Errno](use(int(fd))) }) != nil {
		return unix.EBADF
	}
	return errno
}

func (s *Session) notify(code int32, parts ...[]byte) fuse.Status {
	return s.send(fuse.OutHeader{Status: -code}, parts...)
}

func (s *Session) send(header fuse.OutHeader, parts ...[]byte) fuse.Status {
	header.Length = outHeaderBytes
	for _, part := range parts {
		header.Length += uint32(len(part))
	}
	return fuse.Status(s.control(func(fd int) error {
		_, err := unix.Writev(fd, append([][]byte{bytesOf(&header)}, parts...))
		return err
	}))
}

// InodeNotify makes the kernel drop a node's attributes, and its pages in a range
// unless off is negative. A length of zero means to the end.
func (s *Session) InodeNotify(node uint64, off, length int64) fuse.Status {
	return s.notify(fuse.NOTIFY_INVAL_INODE, bytesOf(&fuse.NotifyInvalInodeOut{Ino: node, Off: off, Length: length}))
}

// EntryNotify makes the kernel drop a name. It waits for the directory's lock.
func (s *Session) EntryNotify(parent uint64, name string) fuse.Status {
	entry := fuse.NotifyInvalEntryOut{Parent: parent, NameLen: uint32(len(name))}
	return s.notify(fuse.NOTIFY_INVAL_ENTRY, bytesOf(&entry), []byte(name+"\x00"))
}

// StoreNotify puts the first bytes of a node's file in the kernel's cache, and makes
// the file at least that long there.
func (s *Session) StoreNotify(node uint64, data []byte) fuse.Status {
	return s.notify(fuse.NOTIFY_STORE_CACHE, bytesOf(&fuse.NotifyStoreOut{Nodeid: node, Size: uint32(len(data))}), data)
}

// PruneNotify asks the kernel to forget those of the nodes that are not in use.
// It fails before Linux 6.18.
func (s *Session) PruneNotify(nodes []uint64) fuse.Status {
	if !s.settings.SupportsNotify(fuse.NOTIFY_PRUNE) {
		return fuse.ENOSYS
	}
	list := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(nodes))), 8*len(nodes))
	return s.notify(fuse.NOTIFY_PRUNE, bytesOf(&fuse.NotifyPruneOut{Count: uint32(len(nodes))}), list)
}

// These are FUSE_DEV_IOC_BACKING_OPEN and FUSE_DEV_IOC_BACKING_CLOSE.
const backingOpen, backingClose = 0x4010e501, 0x4004e502

// RegisterBackingFd lets the kernel read and write a file itself, for the handles
// that name the returned number.
func (s *Session) RegisterBackingFd(backing *fuse.BackingMap) (id int32, errno syscall.Errno) {
	errno = s.control(func(fd int) error {
		result, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), backingOpen, uintptr(unsafe.Pointer(backing)))
		id = int32(result)
		return errno
	})
	return id, errno
}

// UnregisterBackingFd undoes [Session.RegisterBackingFd].
func (s *Session) UnregisterBackingFd(id int32) syscall.Errno {
	return s.control(func(fd int) error { return unix.IoctlSetPointerInt(fd, backingClose, int(id)) })
}
