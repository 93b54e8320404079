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
	// sizes have the same unit, and if offsets are in sectors and sizes in bytes.
	sameUnit, mixedUnits int
	// pageOffsets counts the distinct offsets that are multiples of 4096, if all are.
	pageOffsets int
}

func gatherEvidence(table *layout, rows [][]field) (e unitEvidence) {
	var sizes []uint64
	var alignedOffsets, alignedSizes, small int
	offsets, sameEnds, mixedEnds := map[uint64]bool{}, map[uint64]bool{}, map[uint64]bool{}
	allPages := true
	for _, row := range rows {
		if len(row) < table.width {
			continue
		}
		offset, offsetProblem := parseWhole(row[table.columns[roleOffset]-1].text)
		size, sizeProblem := parseWhole(row[table.columns[roleSize]-1].text)
		if offsetProblem != nil || sizeProblem != nil || size == 0 {
			continue
		}
		sizes, offsets[offset], allPages = append(sizes, size), true, allPages && offset%4096 == 0
		alignedOffsets += oneIf(offset%sectorBytes == 0)
		alignedSizes += oneIf(size%sectorBytes == 0)
		small += oneIf(size < sectorBytes && size%8 == 0)
		e.sameUnit += oneIf(sameEnds[offset])
		e.mixedUnits += oneIf(mixedEnds[offset])
		if sameEnds[offset+size] = true; size%sectorBytes == 0 {
			mixedEnds[offset+size/sectorBytes] = true
		}
	}
	if slices.Sort(sizes); len(sizes) == 0 {
		return e
	}
	e.medianSize, e.smallSizes = sizes[len(sizes)/2], 2*small > len(sizes)
	e.alignedOffsets, e.alignedSizes = 10*alignedOffsets >= 9*len(sizes), 10*alignedSizes >= 9*len(sizes)
	if allPages {
		e.pageOffsets = len(offsets)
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
	case e.alignedOffsets:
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
	case e.alignedOffsets && e.mixedUnits == 0 && (e.sameUnit >= leastEvidence || e.pageOffsets >= 4*leastEvidence):
		return 1
	}
	return usual
}

// settleUnits sets the units that a table's layout leaves open. Many tools write
// the same columns in bytes and in sectors, and the wrong one is 512 times off.
func (d *textDecoder) settleUnits(table *layout, rows [][]field) error {
	if table.columns[roleOffset] == 0 {
		return nil
	}
	offset, size, _ := parseUnits(d.ledger.options.Units) // Open has checked them.
	if offset != 0 {
		table.offsetUnit, table.sizeUnit = offset, size
		return nil
	}
	e := gatherEvidence(table, rows)
	if offset, size = table.offsetUnit, table.sizeUnit; table.openSize {
		size = e.sizeUnit(size)
	}
	if table.openOffset {
		offset = e.offsetUnit(offset, size, size != table.sizeUnit)
	}
	switch {
	case size == 0 || offset == 0:
		return fmt.Errorf("%s: the rows do not show whether offsets and sizes count bytes or sectors; give --units bytes, --units sectors or --units sectors,bytes", d.in.name)
	case offset != table.offsetUnit || size != table.sizeUnit:
		d.ledger.warn("%s: judging by its rows, offsets were read in %s and sizes in %s; give --units if that is wrong", d.in.name, unitNames[offset], cmp.Or(unitNames[size], "their column's unit"))
	}
	table.offsetUnit, table.sizeUnit = offset, size
	return nil
}
