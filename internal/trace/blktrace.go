package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"
)

// These come from linux/blktrace_api.h. Version 7 is struct blk_io_trace.
// Version 8 is blk_io_trace2, whose action has 64 bits and follows the pid.
const (
	blktraceMagic  = 0x65617400
	blktrace7Bytes = 48
	blktrace8Bytes = 64

	blkQueue    = 1
	blkIssue    = 7
	blkComplete = 8

	blkRead        = 1 << 16
	blkWrite       = 1 << 17
	blkPassthrough = 1 << 25
	blkNotify      = 1 << 26
	blkDiscard     = 1 << 29
)

func isBlktrace(head []byte) bool {
	return len(head) >= 4 && (le.Uint32(head)&^0xff == blktraceMagic || binary.BigEndian.Uint32(head)&^0xff == blktraceMagic)
}

// A blktraceDecoder yields the events that an eventMatcher needs.
type blktraceDecoder struct {
	in         *input
	ledger     *ledger
	swapped    bool // the tracing machine was big-endian
	position   int64
	latest     time.Duration
	disordered bool
	device     uint32 // the last device seen; name holds its "major,minor"
	name       []byte
}

func openBlktrace(in *input, l *ledger) (decoder, error) {
	return &blktraceDecoder{in: in, ledger: l, swapped: in.startsWith("eat")}, nil
}

func (d *blktraceDecoder) u32(b []byte) uint32 {
	if d.swapped {
		return bits.ReverseBytes32(le.Uint32(b))
	}
	return le.Uint32(b)
}

func (d *blktraceDecoder) u64(b []byte) uint64 {
	if d.swapped {
		return bits.ReverseBytes64(le.Uint64(b))
	}
	return le.Uint64(b)
}

func (d *blktraceDecoder) read(batch []Request) (int, error) {
	n, need := 0, blktrace7Bytes
	for n < len(batch) {
		data, err := d.in.records(need)
		if err != nil {
			return n, err
		}
		used := 0
		for n < len(batch) {
			event := data[used:]
			if need, err = d.size(event); err == nil && need > len(event) {
				break
			}
			var found bool
			if err == nil {
				found, err = d.event(event, &batch[n])
			}
			if err != nil {
				return n, fmt.Errorf("%s: at byte %d: %w", d.in.name, d.position+int64(used), err)
			}
			if found {
				n++
			}
			used += need
		}
		d.in.skip(used)
		d.position += int64(used)
	}
	return n, nil
}

// size returns the event's length, payload included. If event is too short to
// tell, it returns how many bytes are needed.
func (d *blktraceDecoder) size(event []byte) (int, error) {
	if len(event) < blktrace7Bytes {
		return blktrace7Bytes, nil
	}
	switch magic := d.u32(event); {
	case magic == blktraceMagic|7:
		return blktrace7Bytes + d.payload(event[46:]), nil
	case magic == blktraceMagic|8 && len(event) < blktrace8Bytes:
		return blktrace8Bytes, nil
	case magic == blktraceMagic|8:
		return blktrace8Bytes + d.payload(event[50:]), nil
	case magic&^0xff == blktraceMagic:
		return 0, fmt.Errorf("blktrace version %d is unknown; convert the file with blkparse", magic&0xff)
	}
	return 0, errNotBlktrace
}

var errNotBlktrace = errors.New("this is not a blktrace event")

func (d *blktraceDecoder) payload(b []byte) int {
	if d.swapped {
		return int(binary.BigEndian.Uint16(b))
	}
	return int(le.Uint16(b))
}

func (d *blktraceDecoder) event(event []byte, r *Request) (bool, error) {
	action, device := d.u32(event[28:]), d.u32(event[36:])
	if d.u32(event)&0xff == 8 {
		action, device = uint32(d.u64(event[32:])), d.u32(event[40:])
	}
	var at stage
	switch action & 0xff {
	case blkQueue:
		at = queued
	case blkIssue:
		at = issued
	case blkComplete:
		at = completed
	default:
		return false, nil
	}
	length := d.u32(event[24:])
	if length == 0 || action&(blkRead|blkWrite) == 0 || action&(blkPassthrough|blkNotify|blkDiscard) != 0 {
		return false, nil
	}
	*r = Request{Time: time.Duration(d.u64(event[8:])), Write: action&blkWrite != 0, Object: uint64(at)}
	if r.Time < d.latest-time.Millisecond && !d.disordered {
		d.disordered = true
		d.ledger.warn("%s: events are out of time order, as blktrace -o - writes them; sort them with blkparse -d", d.in.name)
	}
	d.latest = r.Time
	err := r.setExtent(scale(d.u64(event[16:]), sectorBytes), uint64(length))
	if err != nil {
		return false, err
	}
	if device != d.device || d.name == nil {
		d.name = append(strconv.AppendUint(d.name[:0], uint64(device>>20), 10), ',')
		d.name, d.device = strconv.AppendUint(d.name, uint64(device&(1<<20-1)), 10), device
	}
	r.Device, err = d.ledger.device(d.name)
	return err == nil, err
}

var perCPUFile = regexp.MustCompile(`^(.+)\.blktrace\.(\d+)(?:\.gz|\.zst|\.bz2)?$`)

// captureOf returns the capture that a path is one CPU's file of, or "".
func captureOf(path string) (capture string, cpu int) {
	match := perCPUFile.FindStringSubmatch(filepath.Clean(path))
	if match == nil {
		return "", 0
	}
	cpu, _ = strconv.Atoi(match[2]) // too many digits give the largest number
	return match[1], cpu
}

// withPerCPUFiles expands "sda", or any one of the files sda.blktrace.N, to all
// of those files, as blkparse does.
func withPerCPUFiles(paths []string, l *ledger) []string {
	named := make(map[string]int)
	for _, path := range paths {
		capture, _ := captureOf(path)
		named[capture]++
	}
	var all []string
	for _, path := range paths {
		var group map[int]string
		_, err := os.Stat(path)
		if capture, cpu := captureOf(path); capture != "" && named[capture] == 1 && err == nil {
			group = perCPUFiles(capture)
			if group[cpu] = path; len(group) > 1 {
				l.warn("%s holds one CPU's events, so all %d files of the capture were merged", path, len(group))
			}
		} else if err != nil && path != "-" {
			group = perCPUFiles(path)
		}
		if len(group) == 0 {
			all = append(all, path)
		}
		for _, cpu := range slices.Sorted(maps.Keys(group)) {
			all = append(all, group[cpu])
		}
	}
	warnOfMissingCPUs(all, l)
	return all
}

// warnOfMissingCPUs looks for gaps in each capture's files. blktrace writes one for
// every CPU that is online, even an idle one.
func warnOfMissingCPUs(paths []string, l *ledger) {
	cpus := map[string][]int{}
	for _, path := range paths {
		if capture, cpu := captureOf(path); capture != "" {
			cpus[capture] = append(cpus[capture], cpu)
		}
	}
	for _, capture := range slices.Sorted(maps.Keys(cpus)) {
		have := slices.Compact(slices.Sorted(slices.Values(cpus[capture])))
		if present := len(perCPUFiles(capture)); present > len(have) {
			l.warn("only %d of the capture's %d files were named; give %s to read them all", len(have), present, capture)
			continue
		}
		for want, cpu := range have {
			if cpu != want {
				l.warn("%s.blktrace.%d is missing (%d of %d files in all), so unless that CPU was offline the trace lacks its events",
					capture, want, have[len(have)-1]-len(have)+1, uint64(have[len(have)-1])+1)
				break
			}
		}
	}
}

// perCPUFiles finds one file for each CPU of a capture: the plain one, if there is
// also a compressed copy.
func perCPUFiles(capture string) map[int]string {
	dir, base := filepath.Split(capture)
	entries, _ := os.ReadDir(filepath.Clean(dir)) // Opening the named file will report the error.
	paths := map[int]string{}
	for _, entry := range entries {
		if name, cpu := captureOf(entry.Name()); name != "" && name == base && paths[cpu] == "" {
			paths[cpu] = filepath.Join(dir, entry.Name())
		}
	}
	return paths
}
