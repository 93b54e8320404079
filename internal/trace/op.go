package trace

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
)

// An op is what a traced request did.
type op uint8

const (
	opRead op = iota
	opWrite
	opOther // a flush, a discard or the like, which touches no page
)

// scsiOp classifies a SCSI command: READ and WRITE come in 6, 10, 12 and 16 bytes.
func scsiOp(command byte) op {
	switch command {
	case 0x08, 0x28, 0xa8, 0x88:
		return opRead
	case 0x0a, 0x2a, 0xaa, 0x8a:
		return opWrite
	}
	return opOther
}

// rwbsOp reads the kernel's flag letters, such as "FWS" or "RA".
func rwbsOp(letters []byte) (op, bool) {
	result := opOther
	for _, c := range letters {
		switch c &^ 0x20 {
		case 'R':
			if letters[0]&^0x20 != 'Z' { // ZR resets a zone.
				result = opRead
			}
		case 'W':
			result = opWrite
		case 'A', 'B', 'C', 'D', 'E', 'F', 'M', 'N', 'O', 'P', 'S', 'U', 'Z':
		default:
			return opOther, false
		}
	}
	return result, len(letters) > 0 && len(letters) <= 8
}

var opWords = map[string]op{
	"rd": opRead, "get": opRead, "gets": opRead, "pread": opRead, "diskread": opRead,
	"wr": opWrite, "put": opWrite, "set": opWrite, "pwrite": opWrite, "diskwrite": opWrite,
	"trim": opOther, "discard": opOther, "unmap": opOther, "flush": opOther, "sync": opOther, "fsync": opOther,
	"datasync": opOther, "delete": opOther, "open": opOther, "close": opOther, "t": opOther,
	"d": opOther, "ds": opOther, "f": opOther, "ff": opOther, "fn": opOther, "n": opOther,
}

// namedOp reads an operation as tables spell it.
func namedOp(word []byte) (op, error) {
	switch string(word) {
	case "R", "r", "Read", "read", "READ":
		return opRead, nil
	case "W", "w", "Write", "write", "WRITE":
		return opWrite, nil
	}
	var buffer [16]byte
	lower := appendLower(buffer[:0], bytes.TrimSuffix(word, []byte(".")))
	if result, ok := opWords[string(lower)]; ok {
		return result, nil
	}
	switch string(lower) {
	case "read":
		return opRead, nil
	case "write":
		return opWrite, nil
	}
	if result, ok := rwbsOp(lower); ok && result != opOther {
		return result, nil
	}
	if command, err := strconv.ParseUint(strings.TrimPrefix(string(lower), "0x"), 16, 8); err == nil && command > 0x20 && scsiOp(byte(command)) != opOther {
		return scsiOp(byte(command)), nil
	}
	return opOther, fmt.Errorf("the operation %s is neither a read nor a write", quote(word))
}

func appendLower(to, text []byte) []byte {
	for _, c := range text {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		to = append(to, c)
	}
	return to
}
