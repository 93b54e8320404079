package trace

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

const (
	// hugeRequest is a size that is common in bytes and rare in sectors, where it is 2 MiB.
	hugeRequest = 4096
	// leastEvidence is how many rows it takes to overrule a layout by its offsets alone.
	leastEvidence = 3

	unitsCure = "give --units bytes, --units sectors or --units sectors,bytes"
)

var unitNames = map[uint64]string{1: "bytes", sectorBytes: "sectors"}

// parseUnits reads Options.Units. A unit is zero if it is not given.
func parseUnits(text string) (offset, size uint64, err error) {
	if text == "" {
		return 0, 0, nil
	}
	first, second, _ := strings.Cut(strings.ToLower(strings.ReplaceAll(text, " ", "")), ",")
	if offset, size = byteUnits[first], byteUnits[cmp.Or(second, first)]; unitNames[offset] == "" || unitNames[size] == "" {
		return 0, 0, fmt.Errorf("--units is %q: give bytes or sectors, or one for offsets and one for sizes, as in sectors,bytes", text)
	}
	return offset, size, nil
}

// unitEvidence is what a table's first rows say about its units.
type unitEvidence struct {
	medianSize uint64
	// These hold if nearly all offsets or sizes are multiples of 512, as a disk's are in bytes.
	alignedOffsets, alignedSizes bool
	// smallSizes holds if most sizes are whole pages when counted in sectors, and
	// less than one sector when counted in bytes.
	smallSizes bool
	// These count the requests that start where an earlier one ended: if offsets and
	// sizes have the same unit, if only offsets are in sectors, and if only sizes are.
	sameUnit, mixedUnits, reversedUnits int
	// alignment is the largest power of two that divides every offset, or zero if there
	// are too few to rule out chance.
	alignment uint64
}

func gatherEvidence(table *layout, rows [][]field) (e unitEvidence) {
	var sizes []uint64
	var alignedOffsets, alignedSizes, small int
	var offsetBits uint64
	offsets, sameEnds, mixedEnds, reversedEnds := map[uint64]bool{}, map[uint64]bool{}, map[uint64]bool{}, map[uint64]bool{}
	for _, row := range rows {
		if len(row) < table.width {
			continue
		}
		offset, offsetProblem := parseWhole(row[table.columns[roleOffset]-1].text)
		size, sizeProblem := parseWhole(row[table.columns[roleSize]-1].text)
		if offsetProblem != nil || sizeProblem != nil || size == 0 {
			continue
		}
		sizes, offsets[offset], offsetBits = append(sizes, size), true, offsetBits|offset
		alignedOffsets += oneIf(offset%sectorBytes == 0)
		alignedSizes += oneIf(size%sectorBytes == 0)
		small += oneIf(size < sectorBytes && size%8 == 0)
		e.sameUnit += oneIf(sameEnds[offset])
		e.mixedUnits += oneIf(mixedEnds[offset])
		e.reversedUnits += oneIf(reversedEnds[offset])
		sameEnds[offset+size], reversedEnds[offset+size*sectorBytes] = true, true
		if size%sectorBytes == 0 {
			mixedEnds[offset+size/sectorBytes] = true
		}
	}
	if slices.Sort(sizes); len(sizes) == 0 {
		return e
	}
	e.medianSize, e.smallSizes = sizes[len(sizes)/2], 2*small > len(sizes)
	e.alignedOffsets, e.alignedSizes = 10*alignedOffsets >= 9*len(sizes), 10*alignedSizes >= 9*len(sizes)
	if len(offsets) >= 4*leastEvidence {
		e.alignment = offsetBits & -offsetBits
	}
	return e
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// sizeUnit returns the unit that the sizes are in, or zero if the rows cannot tell.
func (e unitEvidence) sizeUnit(usual uint64) uint64 {
	switch {
	case usual == 1 && e.smallSizes:
		return 0
	case usual == 1:
		return 1
	case !e.alignedSizes && e.medianSize > 2*hugeRequest:
		return 0
	case !e.alignedSizes:
		return sectorBytes
	case e.mixedUnits > e.sameUnit, e.medianSize >= hugeRequest && (e.alignedOffsets || e.sameUnit == 0):
		return 1
	case e.alignedOffsets, e.sameUnit == 0, e.medianSize >= hugeRequest:
		return 0
	}
	return sectorBytes
}

// offsetUnit is sizeUnit for the offsets. surprised says that the sizes were not in
// their usual unit, so that the layout is no guide.
func (e unitEvidence) offsetUnit(usual, size uint64, surprised bool) uint64 {
	switch {
	case size != 1:
		return usual
	case surprised && e.mixedUnits > e.sameUnit:
		return sectorBytes
	case surprised && e.alignedOffsets:
		return 1
	case surprised:
		return 0
	case e.mixedUnits >= leastEvidence && e.sameUnit == 0 && !e.alignedOffsets:
		return sectorBytes
	case e.alignedOffsets && e.mixedUnits == 0 && (e.sameUnit >= leastEvidence || e.alignment >= 4096):
		return 1
	case usual == 1 && e.alignedSizes && !e.alignedOffsets && e.sameUnit == 0 && e.alignment >= 8:
		return 0 // In sectors, every request would start at a page.
	}
	return usual
}

// contradicts reports whether far more requests follow one another in other units.
func (e unitEvidence) contradicts(offset, size uint64) bool {
	var agree, disagree int
	switch {
	case offset == sectorBytes && size == 1:
		agree, disagree = e.mixedUnits, e.sameUnit
	case offset == sectorBytes && size == sectorBytes:
		agree, disagree = e.sameUnit, e.reversedUnits
	case offset == 1 && size == 1:
		agree, disagree = e.sameUnit, e.mixedUnits
	}
	return disagree >= leastEvidence && disagree > 4*agree
}

// settleUnits sets the units that a table's layout leaves open. Many tools write
// the same columns in bytes and in sectors, and the wrong one is 512 times off.
func (d *textDecoder) settleUnits(table *layout, rows [][]field) error {
	if table.columns[roleOffset] == 0 {
		return nil
	}
	d.ledger.hasUnits = true
	if offset, size, _ := parseUnits(d.ledger.options.Units); offset != 0 { // Open has checked them.
		d.giveUnit(table, &table.offsetUnit, offset, table.openOffset, "offsets")
		d.giveUnit(table, &table.sizeUnit, size, table.openSize, "sizes")
		return nil
	}
	if !table.openOffset && !table.openSize {
		return nil
	}
	e, offset, size := gatherEvidence(table, rows), table.offsetUnit, table.sizeUnit
	if table.openSize {
		size = e.sizeUnit(size)
	}
	if table.openOffset {
		offset = e.offsetUnit(offset, size, size != table.sizeUnit)
	}
	if size == 0 || offset == 0 || e.contradicts(offset, size) {
		return fmt.Errorf("%s: the rows do not show whether offsets and sizes count bytes or sectors; %s", d.in.name, unitsCure)
	}
	if offset != table.offsetUnit || size != table.sizeUnit {
		d.ledger.warn("%s: judging by its rows, offsets were read in %s and sizes in %s; give --units if that is wrong", d.in.name, unitNames[offset], cmp.Or(unitNames[size], "their column's unit"))
	}
	table.offsetUnit, table.sizeUnit = offset, size
	if !table.openOffset || !table.openSize {
		return nil
	}
	// One file of a collection may show its units while the next, with few rows, cannot.
	first := cmp.Or(d.ledger.inferred, inferredUnits{d.in.name, table.name, offset, size})
	if d.ledger.inferred = first; first.format == table.name && (first.offset != offset || first.size != size) {
		return fmt.Errorf("the rows of %s and of %s do not show the same units; %s", first.file, d.in.name, unitsCure)
	}
	return nil
}

// inferredUnits are the units that a file's rows have settled.
type inferredUnits struct {
	file, format string
	offset, size uint64
}

// giveUnit applies Options.Units to a column, unless a CSV's header names its unit.
func (d *textDecoder) giveUnit(table *layout, unit *uint64, given uint64, open bool, column string) {
	switch {
	case open || table.name != csvFormat:
		*unit = given
	case *unit != given:
		d.ledger.warn("%s: its header names the unit of the %s, so --units was not applied to them; rename the column if that is wrong", d.in.name, column)
	}
}
