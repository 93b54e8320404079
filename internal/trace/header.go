package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
)

// columnNames lists what a header may call each role, best first, in lower case
// and without punctuation.
var columnNames = [roles][]string{
	roleTime:    {"time", "timestamp", "ts", "starttime", "arrivaltime", "arrival", "issuetime", "clocktime", "datetime"},
	roleHost:    {"host", "hostname"},
	roleDevice:  {"device", "deviceid", "devicename", "dev", "devid", "devno", "disk", "diskid", "disknumber", "diskname", "volume", "volumeid", "vol", "lun", "asu", "drive"},
	roleOp:      {"op", "operation", "opcode", "optype", "rw", "rwbs", "readwrite", "iotype", "iswrite", "write", "isread", "read", "direction", "type", "action", "cmd", "command"},
	roleOffset:  {"offset", "byteoffset", "fileoffset", "startoffset", "off", "address", "addr", "position", "pos", "sector", "startsector", "lba", "startlba", "lbn", "blkno"},
	roleSize:    {"size", "length", "len", "iosize", "requestsize", "reqsize", "bytes", "nbytes", "sectors", "nrsectors", "nsectors", "numsectors", "sectorcount", "bcount"},
	roleLatency: {"latency", "lat", "responsetime", "response", "duration"},
	roleID:      {"page", "pageid", "block", "blockid", "blocknumber", "startblock", "startingblock", "objid", "objectid", "key", "object", "url", "id"},
	roleCount:   {"pages", "blocks", "nblocks", "numblocks", "numberofblocks", "blockcount", "count"},
	roleObject:  {"file", "filename", "fileid", "path", "inode", "object", "objectid", "objid"},
	roleClient:  {"client", "clientid", "node"},
}

// unitsInNames gives the unit, in bytes, of the columns whose name implies one.
var unitsInNames = map[string]uint64{
	"byteoffset": 1, "bytes": 1, "nbytes": 1,
	"sector": sectorBytes, "startsector": sectorBytes, "lba": sectorBytes, "startlba": sectorBytes, "lbn": sectorBytes, "blkno": sectorBytes,
	"sectors": sectorBytes, "nrsectors": sectorBytes, "nsectors": sectorBytes, "numsectors": sectorBytes, "sectorcount": sectorBytes, "bcount": sectorBytes,
}

// These units may end a column's name, as in "size_kib" or "Latency (ms)".
var (
	byteUnits = map[string]uint64{
		"b": 1, "byte": 1, "bytes": 1, "sector": sectorBytes, "sectors": sectorBytes, "lba": sectorBytes,
		"kib": 1 << 10, "mib": 1 << 20,
	}
	timeUnits = map[string]uint64{
		"ns": 1, "nsec": 1, "nanoseconds": 1, "us": 1e3, "µs": 1e3, "μs": 1e3, "usec": 1e3, "microseconds": 1e3,
		"ms": 1e6, "msec": 1e6, "milliseconds": 1e6, "s": 1e9, "sec": 1e9, "secs": 1e9, "seconds": 1e9,
	}
	roleUnits = [roles]map[string]uint64{roleTime: timeUnits, roleLatency: timeUnits, roleOffset: byteUnits, roleSize: byteUnits}
)

// A header is a line that names a table's columns.
type header struct {
	line      sampleLine
	separator byte
	names     []string
	columns   columns
	units     [roles]uint64 // zero where the name gives none
	known     int
	repeated  string
}

func parseHeader(line sampleLine, separator byte) header {
	h := header{line: line, separator: separator}
	for _, f := range trimEmpty(split(nil, withoutComment(bytes.TrimLeft(line.text, "#/ ")), separator)) {
		if isNumber(f) {
			return header{}
		}
		h.names = append(h.names, strings.Map(func(r rune) rune {
			if unicode.IsLetter(r) || unicode.IsDigit(r) {
				return unicode.ToLower(r)
			}
			return -1
		}, string(f.text)))
	}
	for r := range roles {
		h.find(r)
	}
	if h.columns[roleOffset] != 0 {
		h.columns[roleID] = 0
	} else {
		h.columns[roleObject] = 0
	}
	for _, column := range h.columns {
		h.known += min(column, 1)
	}
	return h
}

func (h *header) find(r role) {
	for _, wanted := range columnNames[r] {
		for i, name := range h.names {
			suffix, found := strings.CutPrefix(name, wanted)
			unit := roleUnits[r][strings.TrimPrefix(suffix, "in")]
			if !found || suffix != "" && unit == 0 {
				continue
			}
			if h.columns[r] != 0 {
				if name == h.name(r) {
					h.repeated = name
				}
				continue
			}
			h.columns[r], h.units[r] = i+1, cmp.Or(unit, unitsInNames[wanted])
		}
	}
}

func (h *header) name(r role) string {
	if h.columns[r] == 0 {
		return ""
	}
	return h.names[h.columns[r]-1]
}

// published returns the published layout whose column names the header has, in
// any order. The units then come from that format, since the names do not give
// them.
func (h *header) published() (layout, bool) {
	for _, l := range publishedLayouts {
		if l.header == nil || slices.ContainsFunc(l.header, func(name string) bool { return !slices.Contains(h.names, name) }) {
			continue
		}
		for r, column := range l.columns {
			if column != 0 {
				l.columns[r] = 1 + slices.Index(h.names, l.header[column-1])
			}
		}
		l.width = len(h.names)
		return l, true
	}
	return layout{}, false
}

// agreesWith reports whether the header is consistent with a layout that was
// recognised from the rows alone.
func (h *header) agreesWith(l *layout, rows [][]field) bool {
	// Any other header than SYSTOR's own leaves the unit of its latencies open.
	if len(h.names) != l.width || l.name == "systor" {
		return false
	}
	named := h.columns
	if l.columns[roleOffset] != 0 && named[roleOffset] == 0 { // Here "block" may mean a sector.
		named[roleOffset], named[roleID] = named[roleID], 0
		named[roleSize], named[roleCount] = cmp.Or(named[roleSize], named[roleCount]), 0
	}
	for r, column := range named {
		if column != 0 && column != l.columns[r] {
			return false
		}
	}
	if h.checkAddress(rows) != nil || l.columns[roleOffset] == 0 {
		return true
	}
	if h.columns[roleOffset] == 0 {
		return strings.Contains(h.name(roleID), "block")
	}
	if h.units[roleOffset] != 1 && h.units[roleSize] == 0 && l.sizeUnit == sectorBytes {
		return h.mostRows(rows, roleSize, func(size uint64) bool { return size < sectorBytes })
	}
	sameTime := func(r role, unit time.Duration) bool { return h.units[r] == 0 || h.units[r] == uint64(unit) }
	return cmp.Or(h.units[roleOffset], 1) == l.offsetUnit && cmp.Or(h.units[roleSize], 1) == l.sizeUnit &&
		sameTime(roleTime, l.timeUnit) && sameTime(roleLatency, l.latencyUnit) &&
		h.columns[roleDevice] == l.columns[roleDevice] && (l.ops == opNamed || !strings.HasPrefix(h.name(roleOp), "is"))
}

// layout builds a CSV's layout from its header and its first rows.
func (h *header) layout(rows [][]field, l *ledger) (layout, error) {
	table := layout{
		format:  format{name: csvFormat, oneDevice: h.columns[roleHost]+h.columns[roleDevice] == 0},
		columns: h.columns, width: len(h.names),
		offsetUnit: cmp.Or(h.units[roleOffset], 1), sizeUnit: cmp.Or(h.units[roleSize], 1),
		openOffset: h.units[roleOffset] == 0, openSize: h.units[roleSize] == 0,
		timeUnit: time.Duration(h.units[roleTime]), latencyUnit: time.Duration(h.units[roleLatency]),
	}
	if err := h.checkAddress(rows); err != nil && (l.options.Units == "" || !errors.Is(err, errOpenUnit)) {
		return table, err
	}
	if h.columns[roleTime] != 0 && len(rows) > 0 {
		unit, absolute := guessTimeUnit(rows[0][h.columns[roleTime]-1])
		table.timeUnit, table.commonClock = cmp.Or(table.timeUnit, unit), absolute
	}
	if h.columns[roleLatency] != 0 && table.latencyUnit == 0 {
		table.columns[roleLatency] = 0
		l.warn("the column %q has no unit and was ignored; name it latency_us, latency_ms or latency_s", h.name(roleLatency))
	}
	switch name := h.name(roleOp); {
	case name == "iswrite", name == "write":
		table.ops = opOneWrites
	case name == "isread", name == "read":
		table.ops = opOneReads
	case h.mostRows(rows, roleOp, func(value uint64) bool { return value <= 1 }):
		table.ops = opOneWrites
		l.warn("in the column %q, 0 was taken for a read and 1 for a write; name it is_write or is_read to say which", name)
	}
	return table, nil
}

var errOpenUnit = errors.New("could count bytes or sectors")

// checkAddress returns an error unless the header says clearly which pages a row
// touches.
func (h *header) checkAddress(rows [][]field) error {
	offset, size, id := h.name(roleOffset), h.name(roleSize), h.name(roleID)
	inSectors := func(value uint64) bool {
		return value > 0 && value < sectorBytes && (value%8 == 0 || h.units[roleOffset] == sectorBytes)
	}
	switch {
	case h.repeated != "":
		return fmt.Errorf("two columns are named %q; rename one", h.repeated)
	case offset == "" && id == "":
		return errors.New("the header has no column named offset, sector or id")
	case offset == "" && size != "" && id == "id" && slices.ContainsFunc(h.names, isOffsetLike):
		return errors.New("the unit of the offsets is unknown; name the column offset, offset_kib or sector")
	case offset == "" && size != "" && strings.Contains(id, "block"):
		return fmt.Errorf("the unit of %q is unknown; name the column sector or offset, or page if each row is one page", id)
	case offset != "" && size == "":
		return fmt.Errorf("the header has %q but no size; name a column bytes or sectors, or rename %[1]q to page if each row is one page", offset)
	case offset != "" && h.units[roleSize] == 0 && h.mostRows(rows, roleSize, inSectors):
		return fmt.Errorf("the column %q %w; give --units, or name it bytes or sectors, and the start offset (bytes) or sector", size, errOpenUnit)
	}
	return nil
}

func isOffsetLike(name string) bool { return strings.Contains(name, "offset") }

// mostRows reports whether, in over half of the rows, the role's column holds a
// number for which passes is true.
func (h *header) mostRows(rows [][]field, r role, passes func(uint64) bool) bool {
	count := 0
	for _, row := range rows {
		if h.columns[r] == 0 {
			break
		}
		if value, problem := parseWhole(row[h.columns[r]-1].text); problem == nil && passes(value) {
			count++
		}
	}
	return 2*count > len(rows)
}

// guessTimeUnit treats a time as a Unix time if some unit puts it between 2001
// and 2096, and otherwise as relative seconds.
func guessTimeUnit(f field) (unit time.Duration, absolute bool) {
	value, err := f.duration("time", 1)
	if err != nil {
		return time.Second, bytes.IndexByte(f.text, '-') > 0
	}
	for unit := time.Second; unit > 0; unit /= 1000 {
		if seconds := value / (time.Second / unit); seconds >= 1e9 && seconds < 4e9 {
			return unit, true
		}
	}
	if value > 1.26e17 && value < 1.57e17 {
		return windowsTick, true
	}
	return time.Second, false
}
