package trace

import (
	"fmt"
	"regexp"
	"slices"
)

// A format is what a Reader must know about a kind of file.
type format struct {
	name      string
	oneDevice bool
	// commonClock means that the times of two files can be compared.
	commonClock bool
	// blockEvents means that the decoder yields events for an eventMatcher.
	blockEvents bool
}

const csvFormat = "csv"

var recordedFormat = format{name: "ballast", commonClock: true}

// binaryFormats are tried in order, so those that are recognised most reliably
// come first.
var binaryFormats = []struct {
	format
	matches func(head []byte) bool
	open    func(*input, *ledger) (decoder, error)
}{
	{format{name: "blktrace", commonClock: true, blockEvents: true}, isBlktrace, openBlktrace},
	{format{name: "vscsi", oneDevice: true}, isVscsi, openVscsi},
	{format{name: "oraclegeneral", oneDevice: true}, isOracle, openOracle},
}

// lineFormats are the text formats that are not tables.
var lineFormats = []struct {
	format
	// signature must match some line of the file. That the lines parse is not enough,
	// because parsers skip many kinds of line.
	signature *regexp.Regexp
	newParser func(*ledger) lineParser
}{
	{
		format{name: "blkparse", blockEvents: true}, regexp.MustCompile(`^\s*\d+,\d+\s+\d+\s+\d+\s`),
		func(l *ledger) lineParser { return &blkparseParser{ledger: l} },
	},
	{
		format{name: "fio"}, regexp.MustCompile(`(?i)^\s*fio\s+version\s+[23]\s`),
		func(l *ledger) lineParser { return &fioParser{ledger: l} },
	},
	{
		format{name: "biosnoop"}, regexp.MustCompile(`\s\d+\s+\S+\s+[A-Za-z]+\s+-?\d+\s+\d+\s.*\d[.,]\d`),
		func(l *ledger) lineParser { return &biosnoopParser{ledger: l} },
	},
	{
		format{name: "iosnoop"}, regexp.MustCompile(`\s\d+\s+[A-Za-z]+\s+\d+,\d+\s+\d+\s+\d+\s+\d+[.,]\d`),
		func(l *ledger) lineParser { return &iosnoopParser{ledger: l} },
	},
	{
		format{name: "fiu"}, regexp.MustCompile(`\s[RWrw]\s+\d+\s+\d+\s+[0-9a-fA-F]{32}`),
		func(l *ledger) lineParser { return &fiuParser{ledger: l} },
	},
	{
		format{name: "clf", oneDevice: true, commonClock: true}, regexp.MustCompile(`\] "`),
		func(l *ledger) lineParser { return &webLogParser{ledger: l} },
	},
}

// Formats lists the names that Options.Format accepts, in any letter case.
func Formats() []string {
	all := []string{recordedFormat.name, csvFormat}
	for _, f := range binaryFormats {
		all = append(all, f.name)
	}
	for _, f := range lineFormats {
		all = append(all, f.name)
	}
	for _, f := range publishedLayouts {
		all = append(all, f.name)
	}
	slices.Sort(all)
	return all
}

// recognise picks the decoder for a file, or returns errNoRequests.
func recognise(in *input, l *ledger) (format, decoder, error) {
	forced := l.options.Format
	// A live recording may pause, so read no further than its magic number.
	if forced == recordedFormat.name || forced == "" && in.startsWith(recordedMagic) {
		d, err := openRecorded(in, l)
		return recordedFormat, d, err
	}
	head, _ := in.Peek(4096) // The decoder will report any error.
	if len(head) == 0 {
		return format{}, nil, errNoRequests
	}
	if err := checkContainer(head); err != nil {
		return format{}, nil, fmt.Errorf("%s: %w", in.name, err)
	}
	for _, f := range binaryFormats {
		if forced == f.name || forced == "" && f.matches(head) {
			if !f.matches(head) {
				l.warn("%s does not look like a trace in the format %s", in.name, f.name)
			}
			d, err := f.open(in, l)
			return f.format, d, err
		}
	}
	d := newTextDecoder(in, l)
	found, err := d.recognise()
	return found, d, err
}
