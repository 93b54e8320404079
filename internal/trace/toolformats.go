package trace

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"
)

// A blkparseParser reads blkparse's default output as events for an eventMatcher:
//
//	8,16  5  2  0.000001850  18615  Q  R  1444645666 + 256 [java]
type blkparseParser struct {
	ledger *ledger
	row    []field
	named  bool // earlier events ended with a process in brackets, so one without is cut off
}

// blkparseSummary holds the prefixes of the lines that blkparse prints around
// the events.
var blkparseSummary = []string{
	"CPU", "Total (", "Reads ", "Read ", "Writes ", "Write ", "PC ", "IO unplugs", "Throughput", "Events (", "Skips:",
	"Input file ", "Trace started", "Allocation wait", "Dispatch wait", "Completion wait",
}

// blkparseProgram matches the heading of a program's statistics, from blkparse -s.
var blkparseProgram = regexp.MustCompile(`^\S.{0,31} \(\d+(, \.\.\.)?\)\s*$`)

func isBlkparseSummary(line []byte) bool {
	return hasAnyPrefix(bytes.TrimSpace(line), blkparseSummary) || blkparseProgram.Match(line)
}

func (p *blkparseParser) parse(line []byte, r *Request) (bool, error) {
	p.row = splitBlanks(p.row, line)
	row := p.row
	if len(row) < 7 || !isDeviceNumber(row[0].text) || !row[1].plain || !row[2].plain || len(row[5].text) > 2 {
		if isBlkparseSummary(line) {
			return false, nil
		}
		return false, fmt.Errorf("%s is not a blkparse event", quote(line))
	}
	switch string(row[5].text) {
	case "Q", "q":
		r.Object = uint64(queued)
	case "D", "d":
		r.Object = uint64(issued)
	case "C", "c":
		r.Object = uint64(completed)
	default:
		return false, nil
	}
	operation, ok := rwbsOp(row[6].text)
	if !ok {
		return false, row[6].errorAbout("operation", errors.New("is not made of blkparse's flag letters"))
	}
	named := bytes.HasSuffix(row[len(row)-1].text, []byte("]"))
	ranged := len(row) >= 10 && row[8].is("+")
	if !named && (p.named || !ranged) {
		return false, fmt.Errorf("the event %s is incomplete", quote(line))
	}
	p.named = named
	if !ranged || operation == opOther { // Flushes and passthrough commands have no sectors.
		return false, nil
	}
	sector, err := row[7].integer("sector")
	if err != nil {
		return false, err
	}
	sectors, err := row[9].integer("sector count")
	if err != nil || sectors == 0 {
		return false, err
	}
	if r.Time, err = row[3].duration("time", time.Second); err != nil {
		return false, err
	}
	return p.ledger.finish(r, row[0].text, operation, scale(sector, sectorBytes), scale(sectors, sectorBytes))
}

// isDeviceNumber recognises "major,minor".
func isDeviceNumber(text []byte) bool {
	return isDigit(text[0]) && isDigit(text[len(text)-1]) && bytes.Count(text, []byte(",")) == 1
}

// finish fills in r's extent, direction and device.
func (l *ledger) finish(r *Request, device []byte, operation op, offset, length uint64) (bool, error) {
	err := r.setExtent(offset, length)
	if err == nil {
		r.Write = operation == opWrite
		r.Device, err = l.device(device)
	}
	return err == nil, err
}

// A fioParser reads fio's iolog. Version 3 starts each line with microseconds:
//
//	594 /dev/loop0 read 4046848 4096
type fioParser struct {
	ledger  *ledger
	row     []field
	version uint64 // zero until a header gives it
	waited  time.Duration
	name    []byte
}

func (p *fioParser) parse(line []byte, r *Request) (bool, error) {
	p.row = splitBlanks(p.row, line)
	row := p.row
	if len(row) == 4 && row[0].is("fio") && row[1].is("version") && row[3].is("iolog") {
		if !row[2].is("2") && !row[2].is("3") {
			return false, fmt.Errorf("fio iolog version %s is not supported; versions 2 and 3 are", quote(row[2].text))
		}
		p.version = row[2].value
		return false, nil
	}
	var err error
	r.Time = p.waited
	if len(row) > 2 && (p.version == 3 || p.version == 0 && row[0].plain) {
		if r.Time, err = row[0].duration("time", time.Microsecond); err != nil {
			return false, err
		}
		row = row[1:]
	}
	n := len(row)
	if n >= 2 && slices.ContainsFunc([]string{"add", "open", "close", "sync", "datasync"}, row[n-1].is) {
		return false, nil
	}
	if n < 4 {
		return false, fmt.Errorf("%s is not a file, an action, an offset and a length", quote(line))
	}
	action, operation := &row[n-3], opOther
	switch {
	case action.is("read"):
		operation = opRead
	case action.is("write"):
		operation = opWrite
	case !slices.ContainsFunc([]string{"wait", "trim", "sync", "datasync", "sync_file_range"}, action.is):
		return false, action.errorAbout("action", errors.New("is not one of fio's"))
	}
	offset, err := row[n-2].integer("offset")
	if err != nil {
		return false, err
	}
	if action.is("wait") {
		p.waited += time.Duration(offset) * time.Microsecond
	}
	length, err := row[n-1].integer("length")
	if err != nil || length == 0 || operation == opOther {
		return false, err
	}
	p.name = append(p.name[:0], row[0].text...)
	for _, word := range row[1 : n-3] {
		p.name = append(append(p.name, ' '), word.text...)
	}
	return p.ledger.finish(r, p.name, operation, offset, length)
}

// A biosnoopParser reads the output of biosnoop from BCC or libbpf-tools:
//
//	TIME(s)   COMM  PID  DISK  T  SECTOR  BYTES  [QUE(ms)]  LAT(ms)
//
// COMM may hold spaces, so the other columns are found from the right.
type biosnoopParser struct {
	ledger *ledger
	row    []field
	clock  clock
}

func (p *biosnoopParser) parse(line []byte, r *Request) (bool, error) {
	p.row = splitBlanks(p.row, line)
	row := p.row
	if lost := slices.IndexFunc(row[:min(2, len(row))], func(f field) bool { return f.is("lost") }); lost >= 0 &&
		len(row) > lost+2 && row[lost+1].plain && (row[lost+2].is("events") || row[lost+2].is("samples")) {
		p.ledger.lost += row[lost+1].value
		return false, nil
	}
	size := len(row) - 2
	for size >= 4 && !row[size].plain {
		size--
	}
	// BCC leaves DISK blank for commands that reach no disk, such as polls for media.
	if size >= 4 && row[size-3].plain && (row[size-2].is("R") || row[size-2].is("W")) {
		return false, nil
	}
	if size < 5 || len(row)-size > 4 || !row[size-4].plain || isDigit(row[size-3].text[0]) || !bytes.ContainsAny(row[len(row)-1].text, ".,") {
		return false, fmt.Errorf("%s is not a biosnoop event", quote(line))
	}
	operation, ok := rwbsOp(row[size-2].text)
	if !ok {
		return false, row[size-2].errorAbout("operation", errors.New("is not made of biosnoop's flag letters"))
	}
	if operation == opOther || row[size].value == 0 {
		return false, nil
	}
	sector, err := row[size-1].integer("sector")
	if err != nil {
		return false, err
	}
	if r.Time, err = p.clock.read(&row[0], time.Second); err != nil {
		return false, err
	}
	// The wait is queue plus service time. A queue time of -1 is unknown.
	for i := size + 1; i < len(row); i++ {
		if isDigit(row[i].text[0]) {
			wait, err := row[i].duration("latency", time.Millisecond)
			if err != nil {
				return false, err
			}
			r.Latency = max(r.Latency+wait, 0)
		}
	}
	return p.ledger.finish(r, row[size-3].text, operation, scale(sector, sectorBytes), row[size].value)
}
