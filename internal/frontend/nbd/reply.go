package nbd

import (
	"encoding/binary"
	"syscall"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

var wire = binary.BigEndian

const (
	dataHeaderSize = nbdproto.ChunkHeaderSize + 8
	maxMessage     = 100
	maxStatusSize  = nbdproto.ChunkHeaderSize + 6 + maxMessage
)

func appendSimpleReply(b []byte, cookie uint64, code syscall.Errno) []byte {
	return wire.AppendUint64(wire.AppendUint32(wire.AppendUint32(b, nbdproto.MagicSimpleReply), uint32(code)), cookie)
}

func appendChunkHeader(b []byte, flags, kind uint16, cookie uint64, length int) []byte {
	b = wire.AppendUint32(b, nbdproto.MagicChunk)
	b = wire.AppendUint16(wire.AppendUint16(b, flags), kind)
	return wire.AppendUint32(wire.AppendUint64(b, cookie), uint32(length))
}

// appendDataHeader appends what precedes length bytes of r's data, from off.
// It completes the reply if they are all of it.
func (c *conn) appendDataHeader(b []byte, r nbdproto.Request, off int64, length int) []byte {
	if !c.structured {
		return appendSimpleReply(b, r.Cookie, 0)
	}
	var flags uint16
	if int64(length) == r.Length {
		flags = nbdproto.ChunkFlagDone
	}
	return wire.AppendUint64(appendChunkHeader(b, flags, nbdproto.ChunkOffsetData, r.Cookie, 8+length), uint64(off))
}

// appendStatus appends the end of a reply, without data. A code of zero is success.
func (c *conn) appendStatus(b []byte, r nbdproto.Request, code syscall.Errno, message string) []byte {
	switch {
	case c.structured && code != 0:
		message = message[:min(len(message), maxMessage)]
		b = appendChunkHeader(b, nbdproto.ChunkFlagDone, nbdproto.ChunkError, r.Cookie, 6+len(message))
		return append(wire.AppendUint16(wire.AppendUint32(b, uint32(code)), uint16(len(message))), message...)
	case c.structured && r.Command == nbdproto.CmdRead:
		return appendChunkHeader(b, nbdproto.ChunkFlagDone, nbdproto.ChunkNone, r.Cookie, 0)
	default:
		return appendSimpleReply(b, r.Cookie, code)
	}
}

// appendResult is appendStatus for what an export returned. The error's own
// text stays here, since it names the server's files.
func (c *conn) appendResult(b []byte, r nbdproto.Request, err error) []byte {
	if err == nil {
		return c.appendStatus(b, r, 0, "")
	}
	code := nbdproto.ErrorCode(err)
	return c.appendStatus(b, r, code, "the device failed: "+code.Error())
}
