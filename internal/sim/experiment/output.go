package experiment

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/text/printable"
)

// allTables returns the tables, and after them the checks as one more.
func (r Result) allTables() []report.Table {
	if len(r.Checks) == 0 {
		return r.Tables
	}
	checks := report.Table{Name: "checks", Columns: []string{"claim", "paper", "ours", "holds"}}
	for _, c := range r.Checks {
		verdict := "no"
		if c.Holds {
			verdict = "yes"
		}
		checks.Add(c.Claim, c.Paper, c.Ours, verdict)
	}
	return append(slices.Clip(r.Tables), checks)
}

// WriteText writes the notes, tables and checks.
func (r Result) WriteText(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "== %s: %s\n", r.Name, r.Title)
	for _, note := range r.Notes {
		fmt.Fprintln(&text, printable.Line(note))
	}
	for _, table := range r.allTables() {
		fmt.Fprintln(&text)
		if err := table.WriteText(&text); err != nil {
			return err
		}
	}
	_, err := fmt.Fprintln(w, text.String())
	return err
}

// Save writes each table as CSV and each chart as SVG into dir, under names
// that begin with the experiment's.
func (r Result) Save(dir string) error {
	path := func(part, extension string) string {
		if !strings.HasPrefix(part, r.Name) {
			part = strings.TrimSuffix(r.Name+"-"+part, "-")
		}
		return filepath.Join(dir, part+extension)
	}
	var errs []error
	for _, table := range r.allTables() {
		errs = append(errs, report.Save(path(table.Name, ".csv"), table.WriteCSV))
	}
	for _, chart := range r.Charts {
		errs = append(errs, report.Save(path(chart.Name, ".svg"), chart.WriteSVG))
	}
	return errors.Join(errs...)
}

// Page gathers results on one page.
func Page(results []Result) report.Page {
	page := report.Page{Title: "Ballast experiments"}
	for _, r := range results {
		page.Sections = append(page.Sections, report.Section{Title: r.Title, Notes: r.Notes, Charts: r.Charts, Tables: r.allTables()})
	}
	return page
}
