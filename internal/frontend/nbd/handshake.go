package nbd

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

const (
	preferredBlock = 4096
	allocationID   = 1
)

// negotiation is the state of a connection's handshake.
type negotiation struct {
	*conn
	padded        bool
	option        uint32 // the one being answered
	replies       []byte
	allocationFor *export
}

// handshake returns nil once the connection is attached to an export. It reads
// no byte too many, so nothing sent before TLS can pass for encrypted.
func (c *conn) handshake() error {
	limit := cmp.Or(c.server.handshakeTimeout, handshakeTimeout)
	timer := time.AfterFunc(limit, c.socket.cut)
	err := (&negotiation{conn: c}).run()
	if !timer.Stop() {
		return fmt.Errorf("the handshake took more than %v", limit)
	}
	return err
}

func (n *negotiation) run() error {
	greeting := wire.AppendUint64(wire.AppendUint64(nil, nbdproto.MagicInit), nbdproto.MagicOption)
	if _, err := n.stream.Write(wire.AppendUint16(greeting, nbdproto.FlagFixedNewstyle|nbdproto.FlagNoZeroes)); err != nil {
		return err
	}
	var word [4]byte
	if _, err := io.ReadFull(n.stream, word[:]); err != nil {
		return err
	}
	flags := wire.Uint32(word[:])
	if flags&^(nbdproto.FlagFixedNewstyle|nbdproto.FlagNoZeroes) != 0 {
		return fmt.Errorf("unknown handshake flags %#x: is it an NBD client?", flags)
	}
	n.padded = flags&nbdproto.FlagNoZeroes == 0
	for n.export == nil {
		if err := errors.Join(n.answerOption(), n.sendReplies()); err != nil {
			return err
		}
	}
	n.allocation = n.allocationFor == n.export
	return nil
}

func (n *negotiation) answerOption() error {
	f := nbdproto.Fields{Rest: make([]byte, 16)}
	if _, err := io.ReadFull(n.stream, f.Rest); err != nil {
		return err
	}
	magic, option, length := f.Uint64(), f.Uint32(), f.Uint32()
	if magic != nbdproto.MagicOption || length > nbdproto.MaxPayload || option == nbdproto.OptExportName && length > nbdproto.MaxString {
		return errors.New("malformed option")
	}
	n.option = option
	if option == nbdproto.OptSetMetaContext {
		n.allocationFor = nil // even if it fails
	}
	if length > nbdproto.MaxOption {
		n.refuse(nbdproto.RepErrTooBig, "the option is too long")
		_, err := io.CopyN(io.Discard, n.stream, int64(length))
		return err
	}
	f.Rest = make([]byte, length)
	if _, err := io.ReadFull(n.stream, f.Rest); err != nil {
		return err
	}

	needsTLS := n.server.TLS != nil && !n.encrypted
	switch {
	case option == nbdproto.OptAbort:
		n.reply(nbdproto.RepAck, nil)
		return io.EOF
	case option == nbdproto.OptExportName && needsTLS:
		return errors.New("the client did not start TLS")
	case option == nbdproto.OptExportName:
		return n.exportName(string(f.Rest))
	case needsTLS && option != nbdproto.OptStartTLS:
		n.refuse(nbdproto.RepErrTLSRequired, "this server requires TLS and a client certificate")
	case length > 0 && (option == nbdproto.OptStartTLS || option == nbdproto.OptList || option == nbdproto.OptStructuredReply):
		n.refuse(nbdproto.RepErrInvalid, "this option takes no data")
	case option == nbdproto.OptStartTLS:
		return n.startTLS()
	case option == nbdproto.OptList:
		for _, name := range n.server.names() {
			n.reply(nbdproto.RepServer, nbdproto.AppendString(nil, name))
		}
		n.reply(nbdproto.RepAck, nil)
	case option == nbdproto.OptStructuredReply:
		n.structured = true
		n.reply(nbdproto.RepAck, nil)
	case option == nbdproto.OptInfo || option == nbdproto.OptGo:
		n.describe(&f)
	case option == nbdproto.OptListMetaContext || option == nbdproto.OptSetMetaContext:
		n.metaContext(&f)
	default:
		n.refuse(nbdproto.RepErrUnsupported, "unknown option")
	}
	return nil
}

func (n *negotiation) reply(kind uint32, data []byte) {
	header := wire.AppendUint32(wire.AppendUint64(n.replies, nbdproto.MagicOptionReply), n.option)
	n.replies = nbdproto.AppendString(wire.AppendUint32(header, kind), string(data))
}

func (n *negotiation) refuse(kind uint32, message string) {
	n.reply(kind, fmt.Appendf(nil, "%.1000s", message))
}

func (n *negotiation) sendReplies() error {
	if len(n.replies) == 0 {
		return nil
	}
	_, err := n.stream.Write(n.replies)
	n.replies = n.replies[:0]
	return err
}

func (n *negotiation) startTLS() error {
	switch {
	case n.server.TLS == nil:
		n.refuse(nbdproto.RepErrPolicy, "this server has no certificates")
		return nil
	case n.encrypted:
		n.refuse(nbdproto.RepErrInvalid, "TLS has already started")
		return nil
	}
	n.reply(nbdproto.RepAck, nil)
	if err := n.sendReplies(); err != nil {
		return err
	}
	secure := tls.Server(n.socket, n.server.TLS)
	n.stream, n.encrypted = secure, true
	return secure.Handshake()
}

// appendExport appends an export's size and transmission flags.
func (n *negotiation) appendExport(b []byte, e *export) []byte {
	flags := uint16(nbdproto.FlagHasFlags | nbdproto.FlagCanMultiConn | nbdproto.FlagSendCache | nbdproto.FlagSendFlush | nbdproto.FlagSendFUA)
	if e.readOnly {
		flags |= nbdproto.FlagReadOnly
	} else {
		flags |= nbdproto.FlagSendTrim | nbdproto.FlagSendWriteZeroes
	}
	if n.structured {
		flags |= nbdproto.FlagSendDF
	}
	return wire.AppendUint16(wire.AppendUint64(b, uint64(cmp.Or(n.size, e.Size()))), flags)
}

func (n *negotiation) exportName(name string) error {
	e, err := n.server.find(name)
	if err != nil {
		return err
	}
	if err := n.server.attach(n.conn, e); err != nil {
		return err
	}
	n.replies = n.appendExport(n.replies, e)
	if n.padded {
		n.replies = append(n.replies, make([]byte, nbdproto.ExportNamePadding)...)
	}
	return nil
}

// describe answers OptInfo and OptGo. It tells all, whatever was asked for.
func (n *negotiation) describe(f *nbdproto.Fields) {
	name := f.Text()
	f.Take(2 * int(f.Uint16()))
	if !f.Exact() {
		n.refuse(nbdproto.RepErrInvalid, "the option's lengths do not add up")
		return
	}
	e, err := n.server.find(name)
	if err != nil {
		n.refuse(nbdproto.RepErrUnknown, err.Error())
		return
	}
	if n.option == nbdproto.OptGo {
		if err := n.server.attach(n.conn, e); err != nil {
			n.refuse(nbdproto.RepErrPolicy, err.Error())
			return
		}
	}
	n.reply(nbdproto.RepInfo, n.appendExport(wire.AppendUint16(nil, nbdproto.InfoExport), e))
	n.reply(nbdproto.RepInfo, append(wire.AppendUint16(nil, nbdproto.InfoName), e.name...))
	sizes := wire.AppendUint16(nil, nbdproto.InfoBlockSize)
	for _, size := range []uint32{minimumBlock(e), preferredBlock, nbdproto.MaxPayload} {
		sizes = wire.AppendUint32(sizes, size)
	}
	n.reply(nbdproto.RepInfo, sizes)
	n.reply(nbdproto.RepAck, nil)
}

// minimumBlock tells clients of sectors above 512 bytes, in which a disk's
// partition table counts. Smaller requests are served all the same. Sectors above
// a page stay hidden, since many clients cannot use them.
func minimumBlock(e *export) uint32 {
	if sector := e.SectorSize(); sector > 512 && sector <= preferredBlock {
		return uint32(sector)
	}
	return 1
}

func (n *negotiation) metaContext(f *nbdproto.Fields) {
	listing := n.option == nbdproto.OptListMetaContext
	name, queries := f.Text(), f.Uint32()
	matched := listing && queries == 0
	for ; queries > 0 && !f.Spoiled; queries-- {
		query := f.Text()
		matched = matched || query == nbdproto.AllocationContext || listing && query == "base:"
	}
	e, err := n.server.find(name)
	switch {
	case !f.Exact():
		n.refuse(nbdproto.RepErrInvalid, "the option's lengths do not add up")
		return
	case !listing && !n.structured:
		n.refuse(nbdproto.RepErrInvalid, "ask for structured replies first")
		return
	case err != nil:
		n.refuse(nbdproto.RepErrUnknown, err.Error())
		return
	case matched && listing:
		n.reply(nbdproto.RepMetaContext, append(wire.AppendUint32(nil, 0), nbdproto.AllocationContext...))
	case matched:
		n.allocationFor = e
		n.reply(nbdproto.RepMetaContext, append(wire.AppendUint32(nil, allocationID), nbdproto.AllocationContext...))
	}
	n.reply(nbdproto.RepAck, nil)
}
