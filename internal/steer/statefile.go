package steer

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/text/textfile"
)

// A state file lists the bytes of one device that were worth keeping:
//
//	ballast-steer-state 1
//	miss-ns 8000000
//	"/srv/db/table" 0-65536 262144-1048576
//
// A path is quoted as in Go. A file with many ranges has several lines.
const (
	stateHeader   = "ballast-steer-state %d\nmiss-ns %d\n"
	stateVersion  = 1
	rangesPerLine = 256
)

type byteRange struct{ start, end int64 }

// stateFileOf names a device's file after its mount point.
func stateFileOf(dir, point string) string {
	return filepath.Join(dir, fmt.Sprintf("%016x.state", hashOf(point)))
}

// writeState replaces a state file, all at once, with what list adds.
func writeState(path string, cost time.Duration, list func(add func(file string, ranges []byteRange))) error {
	_ = os.Remove(path + ".new") // A crash may have left one.
	temporary, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(temporary)
	fmt.Fprintf(out, stateHeader, stateVersion, cost)
	list(func(file string, ranges []byteRange) {
		fmt.Fprint(out, strconv.Quote(file))
		for _, r := range ranges {
			fmt.Fprintf(out, " %d-%d", r.start, r.end)
		}
		fmt.Fprintln(out)
	})
	if err := cmp.Or(out.Flush(), temporary.Sync(), temporary.Close()); err != nil {
		return errors.Join(err, os.Remove(temporary.Name()))
	}
	return os.Rename(temporary.Name(), path)
}

func damagedAt(line int) error {
	return fmt.Errorf("it is damaged at line %d, or is not a state file", line)
}

// readState returns the cost of the device's misses, and calls visit for each
// line until that returns false.
func readState(path string, visit func(file string, ranges []byteRange) bool) (cost time.Duration, err error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	in, version := bufio.NewReader(textfile.NewReader(file)), 0
	if _, err := fmt.Fscanf(in, stateHeader, &version, &cost); version > stateVersion {
		return 0, fmt.Errorf("it has version %d, and this release reads version %d", version, stateVersion)
	} else if version < 1 {
		return 0, damagedAt(1)
	} else if err != nil {
		return 0, damagedAt(2)
	}
	return cost, readStateLines(in, visit)
}

// savedCost is 0 if there is no usable state.
func savedCost(path string) time.Duration {
	cost, _ := readState(path, func(string, []byteRange) bool { return false })
	return cost
}

// readStateLines reads what follows the header.
func readStateLines(in io.Reader, visit func(string, []byteRange) bool) error {
	lines := bufio.NewScanner(in)
	for number := 3; lines.Scan(); number++ {
		line := strings.TrimSpace(lines.Text())
		if line == "" {
			continue
		}
		quoted, err := strconv.QuotedPrefix(line)
		if err != nil {
			return damagedAt(number)
		}
		var ranges []byteRange
		for field := range strings.FieldsSeq(line[len(quoted):]) {
			r, ok := parseRange(field)
			if !ok {
				return damagedAt(number)
			}
			ranges = append(ranges, r)
		}
		if file, _ := strconv.Unquote(quoted); !visit(file, ranges) { // QuotedPrefix has checked it.
			break
		}
	}
	return lines.Err()
}

func parseRange(field string) (r byteRange, ok bool) {
	first, second, _ := strings.Cut(field, "-")
	start, startErr := strconv.ParseInt(first, 10, 64)
	end, endErr := strconv.ParseInt(second, 10, 64)
	return byteRange{start, end}, startErr == nil && endErr == nil && start <= end
}
