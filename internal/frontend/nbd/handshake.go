package nbd

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"time"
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
	greeting := wire.AppendUint64(wire.AppendUint64(nil, magicInit), magicOption)
	if _, err := n.stream.Write(wire.AppendUint16(greeting, flagFixedNewstyle|flagNoZeroes)); err != nil {
		return err
	}
	var word [4]byte
	if _, err := io.ReadFull(n.stream, word[:]); err != nil {
		return err
	}
	flags := wire.Uint32(word[:])
	if flags&^(flagFixedNewstyle|flagNoZeroes) != 0 {
		return fmt.Errorf("unknown handshake flags %#x: is it an NBD client?", flags)
	}
	n.padded = flags&flagNoZeroes == 0
	for n.export == nil {
		if err := errors.Join(n.answerOption(), n.sendReplies()); err != nil {
			return err
		}
	}
	n.allocation = n.allocationFor == n.export
	return nil
}

func (n *negotiation) answerOption() error {
	f := fields{rest: make([]byte, 16)}
	if _, err := io.ReadFull(n.stream, f.rest); err != nil {
		return err
	}
	magic, option, length := f.uint64(), f.uint32(), f.uint32()
	if magic != magicOption || length > maxPayload || option == optExportName && length > maxString {
		return errors.New("malformed option")
	}
	n.option = option
	if option == optSetMetaContext {
		n.allocationFor = nil // even if it fails
	}
	if length > maxOption {
		n.refuse(repErrTooBig, "the option is too long")
		_, err := io.CopyN(io.Discard, n.stream, int64(length))
		return err
	}
	f.rest = make([]byte, length)
	if _, err := io.ReadFull(n.stream, f.rest); err != nil {
		return err
	}

	needsTLS := n.server.TLS != nil && !n.encrypted
	switch {
	case option == optAbort:
		n.reply(repAck, nil)
		return io.EOF
	case option == optExportName && needsTLS:
		return errors.New("the client did not start TLS")
	case option == optExportName:
		return n.exportName(string(f.rest))
	case needsTLS && option != optStartTLS:
		n.refuse(repErrTLSRequired, "this server requires TLS and a client certificate")
	case length > 0 && (option == optStartTLS || option == optList || option == optStructuredReply):
		n.refuse(repErrInvalid, "this option takes no data")
	case option == optStartTLS:
		return n.startTLS()
	case option == optList:
		for _, name := range n.server.names() {
			n.reply(repServer, appendString(nil, name))
		}
		n.reply(repAck, nil)
	case option == optStructuredReply:
		n.structured = true
		n.reply(repAck, nil)
	case option == optInfo || option == optGo:
		n.describe(&f)
	case option == optListMetaContext || option == optSetMetaContext:
		n.metaContext(&f)
	default:
		n.refuse(repErrUnsupported, "unknown option")
	}
	return nil
}

func (n *negotiation) reply(kind uint32, data []byte) {
	header := wire.AppendUint32(wire.AppendUint64(n.replies, magicOptionReply), n.option)
	n.replies = appendString(wire.AppendUint32(header, kind), string(data))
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
		n.refuse(repErrPolicy, "this server has no certificates")
		return nil
	case n.encrypted:
		n.refuse(repErrInvalid, "TLS has already started")
		return nil
	}
	n.reply(repAck, nil)
	if err := n.sendReplies(); err != nil {
		return err
	}
	secure := tls.Server(n.socket, n.server.TLS)
	n.stream, n.encrypted = secure, true
	return secure.Handshake()
}

// appendExport appends an export's size and transmission flags.
func (n *negotiation) appendExport(b []byte, e *export) []byte {
	flags := uint16(flagHasFlags | flagCanMultiConn | flagSendCache | flagSendFlush | flagSendFUA)
	if e.readOnly {
		flags |= flagReadOnly
	} else {
		flags |= flagSendTrim | flagSendWriteZeroes
	}
	if n.structured {
		flags |= flagSendDF
	}
	return wire.AppendUint16(wire.AppendUint64(b, uint64(e.size)), flags)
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
		n.replies = append(n.replies, make([]byte, exportNamePadding)...)
	}
	return nil
}

// describe answers optInfo and optGo. It tells all, whatever was asked for.
func (n *negotiation) describe(f *fields) {
	name := f.string()
	f.take(2 * int(f.uint16()))
	if !f.exact() {
		n.refuse(repErrInvalid, "the option's lengths do not add up")
		return
	}
	e, err := n.server.find(name)
	if err != nil {
		n.refuse(repErrUnknown, err.Error())
		return
	}
	if n.option == optGo {
		if err := n.server.attach(n.conn, e); err != nil {
			n.refuse(repErrPolicy, err.Error())
			return
		}
	}
	n.reply(repInfo, n.appendExport(wire.AppendUint16(nil, infoExport), e))
	n.reply(repInfo, append(wire.AppendUint16(nil, infoName), e.name...))
	sizes := wire.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{1, preferredBlock, maxPayload} {
		sizes = wire.AppendUint32(sizes, size)
	}
	n.reply(repInfo, sizes)
	n.reply(repAck, nil)
}

func (n *negotiation) metaContext(f *fields) {
	listing := n.option == optListMetaContext
	name, queries := f.string(), f.uint32()
	matched := listing && queries == 0
	for ; queries > 0 && !f.spoiled; queries-- {
		query := f.string()
		matched = matched || query == allocationContext || listing && query == "base:"
	}
	e, err := n.server.find(name)
	switch {
	case !f.exact():
		n.refuse(repErrInvalid, "the option's lengths do not add up")
		return
	case !listing && !n.structured:
		n.refuse(repErrInvalid, "ask for structured replies first")
		return
	case err != nil:
		n.refuse(repErrUnknown, err.Error())
		return
	case matched && listing:
		n.reply(repMetaContext, append(wire.AppendUint32(nil, 0), allocationContext...))
	case matched:
		n.allocationFor = e
		n.reply(repMetaContext, append(wire.AppendUint32(nil, allocationID), allocationContext...))
	}
	n.reply(repAck, nil)
}
