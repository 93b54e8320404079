// Package nbdproto holds what the client and the server of the Network Block
// Device protocol share. The specification is doc/proto.md in
// https://github.com/NetworkBlockDevice/nbd, whose names the constants follow.
package nbdproto

import (
	"encoding/binary"
	"errors"
	"syscall"
)

var wire = binary.BigEndian

// The numbers that open each kind of message.
const (
	MagicInit        = 0x4e42444d41474943 // NBDMAGIC
	MagicOption      = 0x49484156454f5054 // IHAVEOPT
	MagicOptionReply = 0x3e889045565a9
	MagicRequest     = 0x25609513
	MagicSimpleReply = 0x67446698
	MagicChunk       = 0x668e33ef
)

// Handshake flags, which the client's flags mirror.
const (
	FlagFixedNewstyle = 1 << 0
	FlagNoZeroes      = 1 << 1
)

// Transmission flags.
const (
	FlagHasFlags        = 1 << 0
	FlagReadOnly        = 1 << 1
	FlagSendFlush       = 1 << 2
	FlagSendFUA         = 1 << 3
	FlagSendTrim        = 1 << 5
	FlagSendWriteZeroes = 1 << 6
	FlagSendDF          = 1 << 7
	FlagCanMultiConn    = 1 << 8
	FlagSendCache       = 1 << 10
)

// The options of the handshake.
const (
	OptExportName      = 1
	OptAbort           = 2
	OptList            = 3
	OptStartTLS        = 5
	OptInfo            = 6
	OptGo              = 7
	OptStructuredReply = 8
	OptListMetaContext = 9
	OptSetMetaContext  = 10
)

// The replies to options.
const (
	RepAck         = 1
	RepServer      = 2
	RepInfo        = 3
	RepMetaContext = 4

	RepErr            = 1 << 31
	RepErrUnsupported = RepErr + 1
	RepErrPolicy      = RepErr + 2
	RepErrInvalid     = RepErr + 3
	RepErrTLSRequired = RepErr + 5
	RepErrUnknown     = RepErr + 6
	RepErrTooBig      = RepErr + 9
)

// The kinds of RepInfo.
const (
	InfoExport    = 0
	InfoName      = 1
	InfoBlockSize = 3
)

// Commands.
const (
	CmdRead        = 0
	CmdWrite       = 1
	CmdDisconnect  = 2
	CmdFlush       = 3
	CmdTrim        = 4
	CmdCache       = 5
	CmdWriteZeroes = 6
	CmdBlockStatus = 7
)

// The flags of commands.
const (
	CmdFlagFUA    = 1 << 0
	CmdFlagNoHole = 1 << 1
	CmdFlagDF     = 1 << 2
	CmdFlagReqOne = 1 << 3
)

// The chunks of a structured reply.
const (
	ChunkFlagDone = 1 << 0

	ChunkNone        = 0
	ChunkOffsetData  = 1
	ChunkOffsetHole  = 2
	ChunkBlockStatus = 5
	ChunkErrorBit    = 1 << 15
	ChunkError       = ChunkErrorBit + 1
)

// The one context of block status, and its states.
const (
	AllocationContext = "base:allocation"
	StateHole         = 1 << 0
	StateZero         = 1 << 1
)

// Sizes, in bytes.
const (
	RequestSize     = 28
	SimpleReplySize = 16
	ChunkHeaderSize = 20
	// ExportNamePadding follows the reply to OptExportName, but for FlagNoZeroes.
	ExportNamePadding = 124
	MaxString         = 4096
	// MaxPayload is the longest read or write that every server should take.
	MaxPayload = 32 << 20
	// MaxOption bounds the data of an option, and of a reply to one.
	MaxOption = 64 << 10
)

// ErrorCode returns the protocol's error for err. The values are Linux's.
func ErrorCode(err error) syscall.Errno {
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

// Request is the header of a command.
type Request struct {
	Flags, Command uint16
	Cookie         uint64
	Offset         int64 // negative if too large to be in any export
	Length         int64
}

// Append appends the header as it is sent.
func (r Request) Append(b []byte) []byte {
	b = wire.AppendUint32(b, MagicRequest)
	b = wire.AppendUint16(b, r.Flags)
	b = wire.AppendUint16(b, r.Command)
	b = wire.AppendUint64(b, r.Cookie)
	b = wire.AppendUint64(b, uint64(r.Offset))
	return wire.AppendUint32(b, uint32(r.Length))
}

// AppendString appends s after its length.
func AppendString(b []byte, s string) []byte {
	return append(wire.AppendUint32(b, uint32(len(s))), s...)
}

// Fields takes a message apart. Reading past its end yields zeroes and spoils it.
type Fields struct {
	Rest    []byte
	Spoiled bool
}

// Take returns the next n bytes.
func (f *Fields) Take(n int) []byte {
	if n > len(f.Rest) {
		f.Rest, f.Spoiled = nil, true
		return make([]byte, n)
	}
	taken := f.Rest[:n]
	f.Rest = f.Rest[n:]
	return taken
}

// Uint16 returns the next 16-bit number.
func (f *Fields) Uint16() uint16 { return wire.Uint16(f.Take(2)) }

// Uint32 returns the next 32-bit number.
func (f *Fields) Uint32() uint32 { return wire.Uint32(f.Take(4)) }

// Uint64 returns the next 64-bit number.
func (f *Fields) Uint64() uint64 { return wire.Uint64(f.Take(8)) }

// Text returns the next string, which follows its length.
func (f *Fields) Text() string {
	length := f.Uint32()
	if length > MaxString {
		f.Rest, f.Spoiled = nil, true
		return ""
	}
	return string(f.Take(int(length)))
}

// Exact reports whether the message held what was read and no more.
func (f *Fields) Exact() bool { return !f.Spoiled && len(f.Rest) == 0 }
