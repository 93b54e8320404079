package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"
)

// A role is what a column holds.
type role int

const (
	roleTime role = iota
	roleHost
	roleDevice
	roleOp
	roleOffset
	roleSize
	roleLatency
	roleID
	roleCount // of pages, from the id
	roleObject
	roleClient
	roles
)

// columns gives the column of each role, counting from one. Zero means none.
type columns [roles]int

// An opStyle is how a table tells reads from writes.
type opStyle int

const (
	opNamed     opStyle = iota // R, Write and the like
	opOneWrites                // 0 or 1, false or true
	opOneReads
	opFlags // DiskSim's, in hexadecimal; the lowest bit marks a read
)

// A layout describes a table.
type layout struct {
	format
	columns              columns
	width                int
	moreColumns          bool // a row may be longer than width
	offsetUnit, sizeUnit uint64
	// openOffset and openSize mark the units that are only the usual ones, since
	// other tools write the same columns in another. See settleUnits.
	openOffset, openSize  bool
	timeUnit, latencyUnit time.Duration
	blankOps              bool // a row may have no operation, and is then left out
	ops                   opStyle
	// header holds the names under which the format was published.
	header []string
	// plausible rejects rows that parse in this layout but probably belong to another
	// format. It gets the row, and the previous row if there is one.
	plausible func(row, before []field, separator byte) bool
}

const windowsTick = 100 * time.Nanosecond

var publishedLayouts = []layout{
	{
		format:  format{name: "msr", commonClock: true},
		header:  []string{"timestamp", "hostname", "disknumber", "type", "offset", "size", "responsetime"},
		columns: columns{roleTime: 1, roleHost: 2, roleDevice: 3, roleOp: 4, roleOffset: 5, roleSize: 6, roleLatency: 7},
		width:   7, offsetUnit: 1, sizeUnit: 1, timeUnit: windowsTick, latencyUnit: windowsTick,
		plausible: func(row, _ []field, _ byte) bool { return isNumber(row[2]) },
	},
	{
		format:  format{name: "spc"},
		header:  []string{"asu", "lba", "size", "opcode", "timestamp"},
		columns: columns{roleDevice: 1, roleOffset: 2, roleSize: 3, roleOp: 4, roleTime: 5},
		width:   5, moreColumns: true, offsetUnit: sectorBytes, sizeUnit: 1, openOffset: true, openSize: true, timeUnit: time.Second,
		plausible: func(row, _ []field, _ byte) bool { return isSmallNumber(row[0]) && !isNumber(row[3]) },
	},
	{
		format:  format{name: "disksim"},
		header:  []string{"time", "devno", "blkno", "bcount", "flags"},
		columns: columns{roleTime: 1, roleDevice: 2, roleOffset: 3, roleSize: 4, roleOp: 5},
		width:   5, offsetUnit: sectorBytes, sizeUnit: sectorBytes, openOffset: true, openSize: true, timeUnit: time.Millisecond, ops: opFlags,
		// Five numbers with commas are more likely a user's own CSV, in bytes.
		plausible: func(row, _ []field, separator byte) bool {
			size, _ := parseWhole(row[3].text)
			return separator != ',' && isSmallNumber(row[1]) && size > 0 && (isSmallNumber(row[3]) || size%sectorBytes == 0 && size <= MaxRequestBytes)
		},
	},
	{
		format:  format{name: "alibaba", commonClock: true},
		header:  []string{"deviceid", "opcode", "offset", "length", "timestamp"},
		columns: columns{roleDevice: 1, roleOp: 2, roleOffset: 3, roleSize: 4, roleTime: 5},
		width:   5, offsetUnit: 1, sizeUnit: 1, openOffset: true, openSize: true, timeUnit: time.Microsecond,
		plausible: func(row, _ []field, _ byte) bool {
			_, problem := parseWhole(row[0].text)
			return problem == nil && !isNumber(row[1])
		},
	},
	{
		// Tencent's files are consecutive, and times step back within each, so they are not merged.
		format:  format{name: "tencent"},
		header:  []string{"timestamp", "offset", "size", "iotype", "volumeid"},
		columns: columns{roleTime: 1, roleOffset: 2, roleSize: 3, roleOp: 4, roleDevice: 5},
		width:   5, offsetUnit: sectorBytes, sizeUnit: sectorBytes, openOffset: true, openSize: true, timeUnit: time.Second, ops: opOneWrites,
		plausible: func(row, _ []field, separator byte) bool {
			return isNumber(row[4]) && (separator != blanks || row[0].plain && row[0].value >= 1e9)
		},
	},
	{
		// SYSTOR '17 has a file for each hour of each LUN.
		format:  format{name: "systor", commonClock: true},
		header:  []string{"timestamp", "response", "iotype", "lun", "offset", "size"},
		columns: columns{roleTime: 1, roleLatency: 2, roleOp: 3, roleDevice: 4, roleOffset: 5, roleSize: 6},
		width:   6, offsetUnit: 1, sizeUnit: 1, timeUnit: time.Second, latencyUnit: time.Second, blankOps: true,
		// Without its header, only a Unix time and a latency with fractions set it apart.
		plausible: func(row, _ []field, _ byte) bool {
			_, absolute := guessTimeUnit(row[0])
			return absolute && !row[0].plain && !row[1].plain && isSmallNumber(row[3])
		},
	},
	{
		format:  format{name: "arc", oneDevice: true},
		columns: columns{roleID: 1, roleCount: 2},
		width:   4,
		// The last column numbers the requests, or is all zeros.
		plausible: func(row, before []field, _ byte) bool {
			number, problem := parseWhole(row[3].text)
			if before != nil {
				if previous, _ := parseWhole(before[3].text); number <= previous && number+previous > 0 {
					return false
				}
			}
			return problem == nil && isSmallNumber(row[1]) && isNumber(row[2])
		},
	},
	{
		format:  format{name: "ids", oneDevice: true},
		columns: columns{roleID: 1},
		width:   1,
	},
}

func isNumber(f field) bool {
	_, problem := parseDecimal(f.text)
	return problem == nil
}

func isSmallNumber(f field) bool {
	value, problem := parseWhole(f.text)
	return problem == nil && value <= math.MaxUint16
}

// A tableParser reads rows by a layout.
type tableParser struct {
	layout
	ledger    *ledger
	separator byte
	textIDs   bool // an id may be any text
	row       []field
	clock     clock
	joined    []byte
}

func (p *tableParser) cell(r role) *field { return &p.row[p.columns[r]-1] }
func (p *tableParser) has(r role) bool    { return p.columns[r] != 0 }

func (p *tableParser) parse(line []byte, r *Request) (bool, error) {
	p.row = split(p.row, line, p.separator)
	if len(p.row) < p.width || !p.moreColumns && len(trimEmpty(p.row)) > p.width {
		return false, fmt.Errorf("%s has %d fields where this %s trace has %d", quote(line), len(p.row), p.name, p.width)
	}
	if last := &p.row[len(p.row)-1]; !last.plain {
		// Cut off a trailing comment, which would otherwise become part of a name.
		if text, _, found := bytes.Cut(last.text, []byte(" # ")); found {
			last.set(bytes.TrimSpace(text))
		}
	}
	var err error
	if p.blankOps && len(p.cell(roleOp).text) == 0 {
		p.ledger.unanswered++
		return false, nil
	}
	if p.has(roleOp) {
		var operation op
		if operation, err = p.op(p.cell(roleOp)); err != nil || operation == opOther {
			return false, err
		}
		r.Write = operation == opWrite
	}
	if p.has(roleTime) {
		if r.Time, err = p.clock.read(p.cell(roleTime), p.timeUnit); err != nil {
			return false, err
		}
	}
	if p.has(roleLatency) && len(p.cell(roleLatency).text) > 0 {
		if r.Latency, err = p.cell(roleLatency).duration("latency", p.latencyUnit); err != nil {
			return false, err
		}
		r.Latency = max(r.Latency, 0)
	}
	if p.has(roleOffset) {
		err = p.extent(r)
	} else {
		err = p.pages(r)
	}
	if err != nil || r.Length == 0 {
		return false, err
	}
	if !p.oneDevice {
		if r.Device, err = p.device(); err != nil {
			return false, err
		}
	}
	if p.has(roleObject) {
		r.Object = uint64(p.ledger.objects.number(p.cell(roleObject).text))
	}
	if p.has(roleClient) {
		r.Client = p.ledger.clients.number(p.cell(roleClient).text)
	}
	return true, nil
}

func (p *tableParser) op(f *field) (op, error) {
	if p.ops == opNamed {
		return namedOp(f.text)
	}
	value, problem := f.value, error(nil)
	switch {
	case f.plain: // Only the lowest bit matters, and that is the same in decimal and in hexadecimal.
	case f.is("true"), f.is("yes"):
		value = 1
	case f.is("false"), f.is("no"):
		value = 0
	default:
		if value, problem = parseWhole(f.text); problem != nil && p.ops == opFlags {
			value, problem = strconv.ParseUint(string(f.text), 16, 32)
		}
	}
	switch {
	case problem != nil && p.ops == opFlags:
		return opOther, f.errorAbout("flag field", errNotNumber)
	case problem != nil || value > 1 && p.ops != opFlags:
		return opOther, f.errorAbout("operation", errors.New("is neither 0 nor 1"))
	case (value&1 == 1) == (p.ops == opOneWrites):
		return opWrite, nil
	}
	return opRead, nil
}

func (p *tableParser) extent(r *Request) error {
	offset, err := p.cell(roleOffset).integer("offset")
	if err != nil {
		return err
	}
	size, err := p.cell(roleSize).integer("size")
	if err != nil || size == 0 {
		return err
	}
	return r.setExtent(scale(offset, p.offsetUnit), scale(size, p.sizeUnit))
}

func (p *tableParser) pages(r *Request) error {
	count := uint64(1)
	if p.has(roleCount) {
		var err error
		if count, err = p.cell(roleCount).integer("count"); err != nil {
			return err
		}
		if length := scale(count, uint64(p.ledger.options.PageSize)); length > MaxRequestBytes {
			return extentError(length)
		}
	}
	cell := p.cell(roleID)
	if p.textIDs && len(cell.text) > 0 {
		p.ledger.setPages(r, uint64(p.ledger.objects.number(cell.text))<<32, count)
		return nil
	}
	id, err := cell.integer("id")
	if err != nil {
		return err
	}
	// setPages puts an id's upper 32 bits in Object, so a run cannot cross that boundary.
	if id&math.MaxUint32+count > 1<<32 {
		return fmt.Errorf("the run of %d blocks from %d crosses a multiple of 2^32; split it there", count, id)
	}
	p.ledger.setPages(r, id, count)
	return nil
}

// device joins the host and the disk as MSR's file names do: hm_0.
func (p *tableParser) device() (uint32, error) {
	if !p.has(roleHost) && len(p.cell(roleDevice).text) > 0 {
		return p.ledger.tableDevice(p.cell(roleDevice).text)
	}
	p.joined = p.joined[:0]
	for _, part := range [...]role{roleHost, roleDevice} {
		if !p.has(part) {
			continue
		}
		text := p.cell(part).text
		if len(text) == 0 {
			return 0, errors.New("the device is missing")
		}
		if len(p.joined) > 0 {
			p.joined = append(p.joined, '_')
		}
		p.joined = append(p.joined, text...)
	}
	return p.ledger.tableDevice(p.joined)
}
