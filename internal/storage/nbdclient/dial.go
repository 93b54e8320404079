package nbdclient

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

var wire = binary.BigEndian

// Info describes an export to a client.
type Info struct {
	Size int64
	// MinBlock divides Size, MaxPayload, and every request's offset and length.
	MinBlock int64
	// MaxPayload is the longest read or write.
	MaxPayload int64
	ReadOnly   bool
	CanFlush   bool
}

// Dial connects to an export. The context bounds the handshake only.
func Dial(ctx context.Context, uri *URI) (*Client, error) {
	client, err := connect(ctx, uri, nbdproto.OptGo)
	if err == nil {
		go client.receiveReplies()
	}
	return client, err
}

// Probe asks about an export and does not use it, so a server that exits after
// its first client keeps running. A very old server gives no Info.
func Probe(ctx context.Context, uri *URI) (Info, error) {
	client, err := connect(ctx, uri, nbdproto.OptInfo)
	if err != nil {
		return Info{}, err
	}
	_ = client.sendOption(nbdproto.OptAbort, nil) // a courtesy
	return client.info, client.socket.Close()
}

// connect makes a handshake that ends with the option last: OptGo or OptInfo.
func connect(ctx context.Context, uri *URI, last uint32) (*Client, error) {
	conn, err := new(net.Dialer).DialContext(ctx, uri.network, uri.address)
	if err != nil {
		return nil, fmt.Errorf("%w; is the server running?", err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	client, err := negotiate(conn, uri, last)
	if !stop() {
		err = fmt.Errorf("the server did not finish the NBD handshake: %w", ctx.Err())
	}
	if err != nil {
		conn.Close()
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("the server hung up during the NBD handshake")
		}
		return nil, err
	}
	return client, nil
}

// refusal is a server's error reply to an option.
type refusal struct {
	kind    uint32
	message string
}

func (r *refusal) Error() string {
	reason := fmt.Sprintf("the server refused with error %d", r.kind-nbdproto.RepErr)
	switch r.kind {
	case nbdproto.RepErrTLSRequired:
		reason = "the server requires TLS: use an nbds URI"
	case nbdproto.RepErrUnknown:
		reason = "the server has no such export"
	}
	if r.message == "" {
		return reason
	}
	return fmt.Sprintf("%s (it says %.200q)", reason, r.message)
}

func negotiate(conn net.Conn, uri *URI, last uint32) (*Client, error) {
	var greeting [18]byte
	if _, err := io.ReadFull(conn, greeting[:]); err != nil {
		return nil, err
	}
	f := nbdproto.Fields{Rest: greeting[:]}
	if f.Uint64() != nbdproto.MagicInit {
		return nil, errors.New("this is not an NBD server")
	}
	style, flags := f.Uint64(), f.Uint16()&(nbdproto.FlagFixedNewstyle|nbdproto.FlagNoZeroes)
	if style != nbdproto.MagicOption || flags&nbdproto.FlagFixedNewstyle == 0 {
		return nil, errors.New("the server lacks the fixed newstyle handshake: turn off its oldstyle mode")
	}
	if _, err := conn.Write(wire.AppendUint32(nil, uint32(flags))); err != nil {
		return nil, err
	}
	c := &Client{socket: conn, conn: conn, info: Info{MinBlock: 1, MaxPayload: nbdproto.MaxPayload}, calls: map[uint64]*call{}}
	if uri.tls != nil {
		if err := c.option(nbdproto.OptStartTLS, nil, nil); err != nil {
			return nil, fmt.Errorf("cannot start TLS: %w", err)
		}
		c.conn = tls.Client(conn, uri.tls)
	}
	var refused *refusal
	if err := c.selectAllocation(uri.export); err != nil && !errors.As(err, &refused) {
		return nil, err
	}
	err := c.describe(last, uri.export)
	if errors.As(err, &refused) && refused.kind == nbdproto.RepErrUnsupported {
		if last == nbdproto.OptInfo {
			return c, nil // an old server tells nothing without a connection
		}
		err = c.optionExportName(uri.export, flags&nbdproto.FlagNoZeroes == 0)
	}
	if err != nil {
		return nil, err
	}
	return c, c.settleLimits()
}

func (c *Client) sendOption(option uint32, data []byte) error {
	header := wire.AppendUint32(wire.AppendUint64(nil, nbdproto.MagicOption), option)
	_, err := c.conn.Write(nbdproto.AppendString(header, string(data)))
	return err
}

// option sends an option and passes each reply before the last to use.
func (c *Client) option(option uint32, data []byte, use func(kind uint32, f *nbdproto.Fields)) error {
	if err := c.sendOption(option, data); err != nil {
		return err
	}
	for {
		var header [20]byte
		if _, err := io.ReadFull(c.conn, header[:]); err != nil {
			return err
		}
		f := nbdproto.Fields{Rest: header[:]}
		magic, echo, kind, length := f.Uint64(), f.Uint32(), f.Uint32(), f.Uint32()
		if magic != nbdproto.MagicOptionReply || echo != option || length > nbdproto.MaxOption {
			return errMalformedReply
		}
		f.Rest = make([]byte, length)
		if _, err := io.ReadFull(c.conn, f.Rest); err != nil {
			return err
		}
		switch {
		case kind == nbdproto.RepAck:
			return nil
		case kind&nbdproto.RepErr != 0:
			return &refusal{kind, string(f.Rest)}
		case use != nil:
			if use(kind, &f); f.Spoiled {
				return errMalformedReply
			}
		}
	}
}

// selectAllocation asks for structured replies, and with them block status.
func (c *Client) selectAllocation(export string) error {
	if err := c.option(nbdproto.OptStructuredReply, nil, nil); err != nil {
		return err
	}
	query := nbdproto.AppendString(wire.AppendUint32(nbdproto.AppendString(nil, export), 1), nbdproto.AllocationContext)
	offered := false
	err := c.option(nbdproto.OptSetMetaContext, query, func(kind uint32, f *nbdproto.Fields) {
		if kind == nbdproto.RepMetaContext {
			f.Uint32() // the id, which a single context does not need
			offered = string(f.Rest) == nbdproto.AllocationContext
		}
	})
	c.canMap = offered && err == nil
	return err
}

func (c *Client) describe(option uint32, export string) error {
	described := false
	query := wire.AppendUint16(wire.AppendUint16(nbdproto.AppendString(nil, export), 1), nbdproto.InfoBlockSize)
	err := c.option(option, query, func(kind uint32, f *nbdproto.Fields) {
		if kind != nbdproto.RepInfo {
			return
		}
		switch f.Uint16() {
		case nbdproto.InfoExport:
			c.info.Size, c.flags, described = int64(f.Uint64()), f.Uint16(), true
		case nbdproto.InfoBlockSize:
			c.info.MinBlock = int64(f.Uint32())
			f.Uint32() // the preferred size
			c.info.MaxPayload = min(int64(f.Uint32()), nbdproto.MaxPayload)
		}
	})
	if err == nil && !described {
		return errMalformedReply
	}
	return err
}

func (c *Client) optionExportName(export string, padded bool) error {
	if err := c.sendOption(nbdproto.OptExportName, []byte(export)); err != nil {
		return err
	}
	f := nbdproto.Fields{Rest: make([]byte, 10)}
	if padded {
		f.Rest = make([]byte, 10+nbdproto.ExportNamePadding)
	}
	_, err := io.ReadFull(c.conn, f.Rest)
	c.info.Size, c.flags = int64(f.Uint64()), f.Uint16()
	return err
}

func (c *Client) settleLimits() error {
	const largestMinBlock = 64 << 10
	info := &c.info
	if info.Size < 0 || bits.OnesCount64(uint64(info.MinBlock)) != 1 || info.MinBlock > min(largestMinBlock, info.MaxPayload) {
		return fmt.Errorf("the server states impossible sizes: %d bytes, in requests of %d to %d", uint64(info.Size), info.MinBlock, info.MaxPayload)
	}
	if info.Size%info.MinBlock != 0 {
		return fmt.Errorf("the export's last bytes are out of reach: pad its %d bytes to a multiple of its block size, %d", info.Size, info.MinBlock)
	}
	info.MaxPayload -= info.MaxPayload % info.MinBlock
	info.ReadOnly, info.CanFlush = c.flags&nbdproto.FlagReadOnly != 0, c.flags&nbdproto.FlagSendFlush != 0
	return nil
}
