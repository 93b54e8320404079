// Package nbd speaks the Network Block Device protocol, as a [Server] and as a
// [Client]. The specification is doc/proto.md in
// https://github.com/NetworkBlockDevice/nbd, whose names the constants follow.
package nbd

import (
	"encoding/binary"
	"errors"
	"syscall"
)

var wire = binary.BigEndian

const (
	magicInit        = 0x4e42444d41474943 // NBDMAGIC
	magicOption      = 0x49484156454f5054 // IHAVEOPT
	magicOptionReply = 0x3e889045565a9
	magicRequest     = 0x25609513
	magicSimpleReply = 0x67446698
	magicChunk       = 0x668e33ef
)

// Handshake flags, which the client's flags mirror.
const (
	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1
)

// Transmission flags.
const (
	flagHasFlags        = 1 << 0
	flagReadOnly        = 1 << 1
	flagSendFlush       = 1 << 2
	flagSendFUA         = 1 << 3
	flagSendTrim        = 1 << 5
	flagSendWriteZeroes = 1 << 6
	flagSendDF          = 1 << 7
	flagCanMultiConn    = 1 << 8
	flagSendCache       = 1 << 10
)

const (
	optExportName      = 1
	optAbort           = 2
	optList            = 3
	optStartTLS        = 5
	optInfo            = 6
	optGo              = 7
	optStructuredReply = 8
	optListMetaContext = 9
	optSetMetaContext  = 10
)

const (
	repAck         = 1
	repServer      = 2
	repInfo        = 3
	repMetaContext = 4

	repErr            = 1 << 31
	repErrUnsupported = repErr + 1
	repErrPolicy      = repErr + 2
	repErrInvalid     = repErr + 3
	repErrTLSRequired = repErr + 5
	repErrUnknown     = repErr + 6
	repErrTooBig      = repErr + 9
)

const (
	infoExport    = 0
	infoName      = 1
	infoBlockSize = 3
)

const (
	cmdRead        = 0
	cmdWrite       = 1
	cmdDisconnect  = 2
	cmdFlush       = 3
	cmdTrim        = 4
	cmdCache       = 5
	cmdWriteZeroes = 6
	cmdBlockStatus = 7
)

const (
	cmdFlagFUA    = 1 << 0
	cmdFlagNoHole = 1 << 1
	cmdFlagDF     = 1 << 2
	cmdFlagReqOne = 1 << 3
)

// The chunks of a structured reply.
const (
	chunkFlagDone = 1 << 0

	chunkNone        = 0
	chunkOffsetData  = 1
	chunkOffsetHole  = 2
	chunkBlockStatus = 5
	chunkErrorBit    = 1 << 15
	chunkError       = chunkErrorBit + 1
)

const (
	allocationContext = "base:allocation"
	stateHole         = 1 << 0
	stateZero         = 1 << 1
)

const (
	requestSize     = 28
	simpleReplySize = 16
	chunkHeaderSize = 20
	// exportNamePadding follows the reply to optExportName, but for flagNoZeroes.
	exportNamePadding = 124
	maxString         = 4096
	// maxPayload is the longest read or write that every server should take.
	maxPayload = 32 << 20
	// maxOption bounds the data of an option, and of a reply to one.
	maxOption = 64 << 10
)

// errorCode returns the protocol's error for err. The values are Linux's.
func errorCode(err error) syscall.Errno {
	var errno syscall.Errno
	errors.As(err, &errno)
	switch errno {
	case syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG:
		return syscall.ENOSPC
	case syscall.EPERM, syscall.EROFS:
		return syscall.EPERM
	case syscall.EINVAL:
		return errno
	default:
		return syscall.EIO
	}
}

// request is the header of a command.
type request struct {
	flags, command uint16
	cookie         uint64
	offset         int64 // negative if too large to be in any export
	length         int64
}

func (r request) append(b []byte) []byte {
	b = wire.AppendUint32(b, magicRequest)
	b = wire.AppendUint16(b, r.flags)
	b = wire.AppendUint16(b, r.command)
	b = wire.AppendUint64(b, r.cookie)
	b = wire.AppendUint64(b, uint64(r.offset))
	return wire.AppendUint32(b, uint32(r.length))
}

func appendString(b []byte, s string) []byte {
	return append(wire.AppendUint32(b, uint32(len(s))), s...)
}

// fields takes a message apart. Reading past its end yields zeroes and spoils it.
type fields struct {
	rest    []byte
	spoiled bool
}

func (f *fields) take(n int) []byte {
	if n > len(f.rest) {
		f.rest, f.spoiled = nil, true
		return make([]byte, n)
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *fields) uint16() uint16 { return wire.Uint16(f.take(2)) }
func (f *fields) uint32() uint32 { return wire.Uint32(f.take(4)) }
func (f *fields) uint64() uint64 { return wire.Uint64(f.take(8)) }

func (f *fields) string() string {
	length := f.uint32()
	if length > maxString {
		f.rest, f.spoiled = nil, true
		return ""
	}
	return string(f.take(int(length)))
}

// exact reports whether the message held what was read and no more.
func (f *fields) exact() bool { return !f.spoiled && len(f.rest) == 0 }
