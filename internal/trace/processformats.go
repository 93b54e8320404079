package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"
)

// The formats in this file have a process's name in the middle of each line. It
// may hold spaces, so the columns after it are found from the right.

// A fiuParser reads Florida International University's traces:
//
//	nanoseconds pid program sector sectors R|W major minor hash
type fiuParser struct {
	ledger *ledger
	row    []field
	name   []byte
}

func (p *fiuParser) parse(line []byte, r *Request) (bool, error) {
	p.row = splitBlanks(p.row, line)
	row := p.row
	at := len(row) - 3
	for at >= 5 && !row[at].is("R") && !row[at].is("W") {
		at-- // A request may have a hash for each of its blocks, or none.
	}
	if at < 5 || !row[1].plain || !row[at+1].plain || !row[at+2].plain {
		return false, fmt.Errorf("%s is not a line of an FIU trace", quote(line))
	}
	sector, sectorErr := row[at-2].integer("sector")
	sectors, sectorsErr := row[at-1].integer("sector count")
	var timeErr error
	r.Time, timeErr = row[0].duration("time", time.Nanosecond)
	if err := cmp.Or(timeErr, sectorErr, sectorsErr); err != nil || sectors == 0 {
		return false, err
	}
	operation, _ := rwbsOp(row[at].text)
	p.name = strconv.AppendUint(append(strconv.AppendUint(p.name[:0], row[at+1].value, 10), ','), row[at+2].value, 10)
	return p.ledger.finish(r, p.name, operation, scale(sector, sectorBytes), scale(sectors, sectorBytes))
}

// An iosnoopParser reads the output of perf-tools' iosnoop:
//
//	[STARTs] [ENDs] COMM PID TYPE DEV BLOCK BYTES LATms
type iosnoopParser struct {
	ledger *ledger
	row    []field
	// endsOnly is set by a header that has the time of completion alone.
	endsOnly bool
}

var iosnoopLoss = regexp.MustCompile(`(?i)\[LOST (\d+) EVENTS\]`)

func (p *iosnoopParser) parse(line []byte, r *Request) (bool, error) {
	p.row = splitBlanks(p.row, line)
	row, n := p.row, len(p.row)
	if n < 7 || !isDeviceNumber(row[n-4].text) || !row[n-6].plain {
		return false, p.parseNotice(line)
	}
	operation, ok := rwbsOp(row[n-5].text)
	if !ok {
		return false, row[n-5].errorAbout("operation", errors.New("is not made of iosnoop's flag letters"))
	}
	length, err := row[n-2].integer("size")
	if err != nil || length == 0 || operation == opOther {
		return false, err
	}
	sector, err := row[n-3].integer("block")
	if err != nil {
		return false, err
	}
	if r.Latency, err = row[n-1].duration("latency", time.Millisecond); err != nil {
		return false, err
	}
	r.Latency = max(r.Latency, 0)
	if n > 7 && isNumber(row[0]) && bytes.ContainsAny(row[0].text, ".,") {
		if r.Time, err = row[0].duration("time", time.Second); err != nil {
			return false, err
		}
		if p.endsOnly {
			r.Time -= r.Latency
		}
	}
	return p.ledger.finish(r, row[n-4].text, operation, scale(sector, sectorBytes), length)
}

// parseNotice accepts the lines that iosnoop prints around its events.
func (p *iosnoopParser) parseNotice(line []byte) error {
	switch loss := iosnoopLoss.FindSubmatch(line); {
	case loss != nil:
		lost, _ := strconv.ParseUint(string(loss[1]), 10, 32) // too many digits give the largest number
		p.ledger.lost += lost
	case len(p.row) >= 7 && p.row[len(p.row)-1].is("LATms"):
		p.endsOnly = p.row[0].is("ENDs")
	case !hasAnyPrefix(bytes.TrimSpace(line), []string{"Tracing block I/O", "Ending tracing", "^C"}):
		return fmt.Errorf("%s is not an iosnoop event", quote(line))
	}
	return nil
}
