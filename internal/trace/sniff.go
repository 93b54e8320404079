package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"unicode"
	"unicode/utf8"
)

const (
	sampleLines = 128
	maxTitles   = 32
)

var separators = []byte{',', ';', '\t', '|', blanks}

// A sampleLine is one of the first lines of a file that are not blank.
type sampleLine struct {
	text    []byte
	number  int64
	comment bool
}

// A candidate is one format that the sample might be in, with a score for how
// well it fits.
type candidate struct {
	format
	layout    *layout // nil unless a table
	separator byte
	newParser func(*ledger) lineParser

	fits   int // lines that parsed and were plausible
	first  int // the index of the first such line
	titles int // how many leading lines are titles

	named [roles]uint64 // the units in a header that agrees with the layout
}

// sample returns the first lines with content, and each comment that directly
// precedes one, since that may name the columns.
func (d *textDecoder) sample() (lines, comments []sampleLine) {
	number := d.number
	var comment sampleLine
	for line := range bytes.Lines(d.rest) {
		text, ended := bytes.CutSuffix(line, []byte("\n"))
		if len(lines) == sampleLines || len(text) > MaxLineBytes || !ended && (d.err == nil || d.in.cut) {
			break
		}
		number++
		if data := content(text); data != nil {
			lines = append(lines, sampleLine{text: stripPasteMarks(data), number: number})
			if comment.comment {
				comments, comment = append(comments, comment), sampleLine{}
			}
		} else if len(bytes.TrimSpace(text)) > 0 {
			comment = sampleLine{text: text, number: number, comment: true}
		}
	}
	return lines, comments
}

// firstSample takes the sample, after skipping any long run of comments that
// would crowd out the data.
func (d *textDecoder) firstSample() (lines, comments []sampleLine, err error) {
	for {
		for len(d.rest) < len(d.buffer) && d.err == nil {
			d.fill()
		}
		lines, comments = d.sample()
		skip := int64(max(bytes.Count(d.rest, []byte("\n"))-maxTitles, 1))
		if len(lines) > 0 {
			if skip = lines[0].number - d.number - maxTitles; skip <= 0 {
				return lines, comments, nil
			}
		}
		for range skip {
			if _, _, err := d.nextLine(); errors.Is(err, io.EOF) {
				return nil, nil, errNoRequests
			} else if err != nil {
				return nil, nil, err
			}
		}
	}
}

// recognise chooses the parser from the start of the text.
func (d *textDecoder) recognise() (format, error) {
	lines, comments, err := d.firstSample()
	if err != nil {
		return format{}, err
	}
	best, rival := d.bestCandidates(lines)
	above := lines[:min(len(lines), maxTitles)]
	if best.convincing(len(lines)) {
		above = lines[:best.first]
	}
	if best.layout != nil || !best.convincing(len(lines)) {
		if h, rows := findHeader(above, comments, lines); h.known > 0 {
			if found, used, err := d.useHeader(&h, rows, &best, lines); used || err != nil {
				return found, err
			}
		}
	}
	switch forced := d.ledger.options.Format; {
	case forced == csvFormat:
		return format{}, fmt.Errorf("%s:%d: a CSV needs a header that names its columns, such as time,device,op,offset,size", d.in.name, lines[0].number)
	case forced == "" && !best.convincing(len(lines)):
		return format{}, d.explainUnknown(lines)
	case forced == "" && rival.fits == best.fits:
		return format{}, fmt.Errorf("%s: the lines fit both %s and %s; choose one with --format", d.in.name, best.name, rival.name)
	}
	d.parser, d.bareIDs = best.newParser(d.ledger), best.name == "ids"
	d.setTitles(lines[:best.titles])
	if table, ok := d.parser.(*tableParser); ok {
		var rows [][]field
		for _, line := range lines[best.titles:] {
			rows = append(rows, split(nil, withoutComment(line.text), best.separator))
		}
		table.openOffset = table.openOffset && best.named[roleOffset] != table.offsetUnit
		table.openSize = table.openSize && best.named[roleSize] != table.sizeUnit
		if err := d.settleUnits(&table.layout, rows); err != nil {
			return format{}, err
		}
	}
	for _, title := range lines[:best.titles] {
		if d.bareIDs && bytes.ContainsAny(title.text, "0123456789") {
			d.ledger.warn("%s:%d: %s was taken for a title", d.in.name, title.number, quote(title.text))
		}
	}
	return best.format, nil
}

func (d *textDecoder) setTitles(lines []sampleLine) {
	for _, line := range lines {
		d.titles, d.titlesEnd = append(d.titles, string(line.text)), line.number
	}
}

// bestCandidates returns the candidate that fits most lines, and the best of another format.
func (d *textDecoder) bestCandidates(lines []sampleLine) (best, rival candidate) {
	var all []candidate
	for _, f := range lineFormats {
		if d.ledger.options.Format != "" || slices.ContainsFunc(lines, func(l sampleLine) bool { return f.signature.Match(l.text) }) {
			all = append(all, candidate{format: f.format, separator: blanks, newParser: f.newParser})
		}
	}
	for i := range publishedLayouts {
		table := &publishedLayouts[i]
		for _, separator := range separators {
			all = append(all, candidate{format: table.format, layout: table, separator: separator, newParser: func(l *ledger) lineParser {
				return &tableParser{layout: *table, ledger: l, separator: separator}
			}})
		}
	}
	if forced := d.ledger.options.Format; forced != "" {
		all = slices.DeleteFunc(all, func(c candidate) bool { return c.name != forced })
	}
	for i := range all {
		all[i].try(lines, d.ledger.options)
	}
	if len(all) == 0 {
		return best, rival
	}
	slices.SortStableFunc(all, func(a, b candidate) int { return b.fits - a.fits })
	if i := slices.IndexFunc(all, func(c candidate) bool { return c.name != all[0].name }); i >= 0 {
		rival = all[i]
	}
	return all[0], rival
}

func (c *candidate) try(lines []sampleLine, options Options) {
	parser := c.newParser(&ledger{options: options})
	var before []field
	width := 0
	for i, line := range lines {
		text := withoutComment(line.text)
		_, err := parser.parse(text, new(Request))
		// A request that is too large is still in the format.
		if err != nil && !errors.Is(err, errOverLimit) {
			continue
		}
		row := trimEmpty(split(nil, text, c.separator))
		if c.layout != nil && c.layout.plausible != nil && options.Format == "" {
			row = split(nil, text, c.separator)
			plausible := c.layout.plausible(row, before, c.separator)
			if before = row; !plausible {
				continue
			}
		}
		if c.fits++; c.fits == 1 {
			c.first, width = i, len(trimEmpty(row))
		}
	}
	for c.titles < min(c.first, maxTitles) && isProse(lines[c.titles].text, c.separator, width) {
		c.titles++
	}
}

// convincing reports whether the sample is in the candidate's format, allowing
// for titles and broken lines.
func (c *candidate) convincing(lines int) bool {
	return c.fits > 0 && (2*c.fits >= lines-c.titles || c.first == c.titles && c.name != "arc")
}

var missingValues = append([]string{"nan", "n/a", "inf", "null"}, spreadsheetErrors...)

// isProse reports whether line is a title or a header, and not a broken request
// with width fields.
func isProse(line []byte, separator byte, width int) bool {
	row := trimEmpty(split(nil, line, separator))
	if width == 1 {
		row = splitBlanks(nil, line)
	}
	numbers := 0
	for _, f := range row {
		digits := bytes.TrimLeft(f.text, "+-")
		if first, _ := utf8.DecodeRune(digits); unicode.IsDigit(first) || slices.ContainsFunc(missingValues, f.is) {
			numbers++
		}
	}
	return 2*numbers <= len(row) && (numbers < 2 || len(row) != width) && !bytes.Contains(line, []byte(`] "`))
}

// findHeader returns the line that names most columns of the rows below it.
func findHeader(above, comments, lines []sampleLine) (best header, bestRows [][]field) {
	for _, line := range slices.Concat(above, comments) {
		if line.comment && line.number > lines[min(len(above), len(lines)-1)].number {
			break
		}
		for _, separator := range separators {
			h := parseHeader(line, separator)
			// A sentence may also hold words such as "block" and "time", so most words must be
			// column names.
			if h.known <= best.known || (separator == blanks || line.comment) && 2*h.known <= len(h.names) {
				continue
			}
			var rows [][]field
			below := 0
			for _, l := range lines {
				if l.number <= line.number {
					continue
				}
				below++
				if row := split(nil, l.text, separator); len(row) >= len(h.names) && len(trimEmpty(row)) <= len(h.names) {
					rows = append(rows, row)
				}
			}
			addressed := h.columns[roleOffset] != 0 || h.columns[roleID] != 0
			if fitting := 2*len(rows) >= below; fitting && (addressed || h.known > 1) || addressed && h.known > 1 && !line.comment {
				best, bestRows = h, rows
			}
		}
	}
	return best, bestRows
}

// useHeader sets the decoder up to read the table by its header. It returns
// false if the best candidate already reads it the same way.
func (d *textDecoder) useHeader(h *header, rows [][]field, best *candidate, lines []sampleLine) (format, bool, error) {
	forced := d.ledger.options.Format
	table, published := h.published()
	// Any table may have names such as "offset" and "size", so check that the rows fit too.
	if published && forced == "" {
		trial := candidate{separator: h.separator, newParser: func(l *ledger) lineParser {
			return &tableParser{layout: table, ledger: l, separator: h.separator}
		}}
		trial.try(lines, d.ledger.options)
		published = 2*trial.fits >= len(rows) || h.checkAddress(rows) != nil
	}
	switch {
	case published && (forced == "" || forced == table.name):
	case forced != "" && forced != csvFormat:
		return format{}, false, nil
	case best.convincing(len(lines)) && (h.agreesWith(best.layout, rows) || len(h.names) == 1 && !isOffsetLike(h.names[0])):
		best.named = h.units
		return format{}, false, nil
	default:
		var err error
		if table, err = h.layout(rows, d.ledger); err != nil {
			return format{}, false, fmt.Errorf("%s:%d: %w", d.in.name, h.line.number, err)
		}
	}
	if err := d.settleUnits(&table, rows); err != nil {
		return format{}, false, err
	}
	textIDs := table.columns[roleID] != 0 && len(rows) > 0 && !h.mostRows(rows, roleID, func(uint64) bool { return true })
	d.parser = &tableParser{layout: table, ledger: d.ledger, separator: h.separator, textIDs: textIDs}
	titles := 0
	for titles < len(lines) && lines[titles].number <= h.line.number {
		titles++
	}
	d.setTitles(lines[:titles])
	return table.format, true, nil
}

// explainUnknown returns the most helpful error it can for a file whose format
// was not recognised.
func (d *textDecoder) explainUnknown(lines []sampleLine) error {
	if d.err != nil && !errors.Is(d.err, io.EOF) {
		return d.in.wrap(d.err)
	}
	if bytes.IndexByte(lines[0].text, 0) >= 0 || bytes.Count(d.rest, []byte{0}) > len(d.rest)/100 {
		return fmt.Errorf("%s: this binary file is in no known trace format; name one with --format", d.in.name)
	}
	if len(lines) < sampleLines && !slices.ContainsFunc(lines, func(l sampleLine) bool { return !isBlkparseSummary(l.text) }) {
		return fmt.Errorf("%s: blkparse printed no events; see its own messages", d.in.name)
	}
	line := lines[max(slices.IndexFunc(lines, func(l sampleLine) bool { return bytes.ContainsAny(l.text, "0123456789") }), 0)]
	if hasAnyPrefix(line.text, []string{"fio version"}) {
		return fmt.Errorf("%s:%d: only versions 2 and 3 of fio's iolog are read", d.in.name, line.number)
	}
	if grouped := groupedNumber.Find(d.rest[:min(len(d.rest), 4096)]); grouped != nil {
		return fmt.Errorf("%s: the format is unknown, and %s %w", d.in.name, quote(bytes.Trim(grouped, `";`)), errGrouped)
	}
	gap := ""
	if i := slices.IndexFunc(split(nil, line.text, ','), func(f field) bool { return len(f.text) == 0 }); i >= 0 {
		gap = fmt.Sprintf(", and its field %d is empty", i+1)
	}
	return fmt.Errorf("%s:%d: %s is in no known trace format%s; name one with --format, or add a header such as time,device,op,offset,size",
		d.in.name, line.number, quote(line.text), gap)
}

// groupedNumber matches 1.234.567, "1,234" in quotes or alone, and 1 234 with a no-break space.
var groupedNumber = regexp.MustCompile(`(?m)\b\d{1,3}((\.\d{3}){2,}|([\x{a0}\x{202f}']\d{3})+)\b|"\d{1,3}(,\d{3})+"|^\d{1,3}(,\d{3})+$|;\d{1,3}\.\d{3};`)
