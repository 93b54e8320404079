package trace

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

const maxWarnings = 20

var errTooManyDevices = fmt.Errorf("the trace has more than %d devices, which is the limit", MaxDevices)

// A ledger holds the state that all files of one trace share: the options, the
// numbering of names, and the warnings.
type ledger struct {
	options Options

	devices, clients, objects names
	// spellings maps each spelling of a device's name in a table, and its folded form,
	// to the device's number.
	spellings       map[string]recentName
	recentSpellings recentNames
	// These record whether any name was not UTF-8, and any was non-ASCII UTF-8. If both
	// were, one device might be counted as two.
	legacyNames, unicodeNames bool

	hasUnits bool          // some file is a table of offsets and sizes
	inferred inferredUnits // of the first whose layout left both open

	layer        Layer
	origins      map[string]OriginReads
	fileSystems  map[string]FileSystem
	costs        Costs
	lost         uint64
	unanswered   int64 // rows with a blank operation
	skipped      int64
	firstSkipped error
	warnings     []string
}

func (l *ledger) warn(format string, args ...any) {
	if len(l.warnings) == maxWarnings {
		return
	}
	if warning := fmt.Sprintf(format, args...); !slices.Contains(l.warnings, warning) {
		l.warnings = append(l.warnings, warning)
	}
}

func (l *ledger) skippedWarning() string {
	return fmt.Sprintf("bad lines skipped: %d; the first was %v", l.skipped, l.firstSkipped)
}

// strayDevice finds a name such as "n/a" among devices whose names are mostly numbers.
func (l *ledger) strayDevice() (name string, found bool) {
	others := slices.DeleteFunc(slices.Clone(l.devices.list), func(name string) bool { return strings.Trim(foldName(name), "0123456789") == "" })
	if len(others) == 0 || 2*len(others) > len(l.devices.list) {
		return "", false
	}
	return others[0], true
}

func (l *ledger) device(name []byte) (uint32, error) {
	if len(name) > maxNameBytes {
		return 0, fmt.Errorf("the device's name is %w of %d bytes", errOverLimit, maxNameBytes)
	}
	number := l.devices.number(name)
	if number >= MaxDevices {
		return 0, errTooManyDevices
	}
	return number, nil
}

// tableDevice is like device, for names that a person or a spreadsheet may have
// retyped. It ignores letter case and Unicode form, and treats "1.0" as "1".
func (l *ledger) tableDevice(name []byte) (uint32, error) {
	entry, ok := l.recentSpellings.find(name)
	if !ok {
		known, ok := l.spellings[string(name)]
		if !ok {
			return l.newSpelling(string(name))
		}
		*entry = known
	}
	return entry.number, nil
}

func (l *ledger) newSpelling(name string) (uint32, error) {
	if l.spellings == nil {
		l.spellings = make(map[string]recentName)
	}
	if !utf8.ValidString(name) {
		if !l.legacyNames {
			l.warn("device names such as %s are not UTF-8, so they may be shown wrongly", quote([]byte(name)))
		}
		l.legacyNames = true
	} else if utf8.RuneCountInString(name) < len(name) {
		l.unicodeNames = true
	}
	if l.legacyNames && l.unicodeNames {
		return 0, fmt.Errorf("device names such as %s mix UTF-8 with another encoding; save the file as UTF-8", quote([]byte(name)))
	}
	folded := foldName(name)
	known, ok := l.spellings[folded]
	if !ok {
		number, err := l.device(colourCode.ReplaceAll([]byte(name), nil))
		if err != nil {
			return 0, err
		}
		known = recentName{folded, number}
		l.spellings[folded] = known
	}
	if len(l.spellings) < 4*MaxDevices {
		l.spellings[name] = recentName{name, known.number}
	}
	return known.number, nil
}

func foldName(name string) string {
	if !utf8.ValidString(name) {
		return name
	}
	parts := strings.Split(strings.ToLower(norm.NFKC.String(colourCode.ReplaceAllString(name, ""))), "_")
	for i, part := range parts {
		parts[i] = strings.TrimSuffix(part, ".")
		// "8.1" and "8.10" may be two devices, so only zeros are dropped.
		if whole, fraction, _ := strings.Cut(parts[i], "."); strings.Trim(fraction, "0") == "" {
			if number, err := strconv.ParseUint(whole, 10, 64); err == nil {
				parts[i] = strconv.FormatUint(number, 10)
			}
		}
	}
	return strings.Join(parts, "_")
}

// setPages makes r cover count pages from the block id.
func (l *ledger) setPages(r *Request, id, count uint64) {
	r.Object = id >> 32
	r.Offset = int64(uint32(id)) * l.options.PageSize
	r.Length = int64(count) * l.options.PageSize
}
