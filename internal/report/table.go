// Package report lays out results as text tables, CSV, SVG charts and
// self-contained HTML pages. It escapes users' text in each of them.
package report

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Table is rows of cells. A cell is a string, a number, a [Percent], a
// time.Duration, a size.Bytes, or nil for no value. People see cells rounded and
// with units; CSV and JSON hold fractions, seconds and bytes in full.
type Table struct {
	// Name is used in the name of the table's file.
	Name    string
	Title   string
	Columns []string
	Rows    [][]any
}

// Percent is a fraction that is shown as a percentage.
type Percent float64

// Add appends a row.
func (t *Table) Add(cells ...any) { t.Rows = append(t.Rows, cells) }

// plain returns a cell's raw value, for CSV and JSON.
func plain(cell any) any {
	switch v := cell.(type) {
	case Percent:
		return plain(float64(v))
	case time.Duration:
		return v.Seconds()
	case size.Bytes:
		return int64(v)
	case float64:
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return nil
		}
	}
	return cell
}

// Format returns a cell's text for people, rounded and with its unit.
func Format(cell any) string {
	if plain(cell) == nil {
		return "–"
	}
	switch v := cell.(type) {
	case Percent:
		return strconv.FormatFloat(100*float64(v), 'f', 1, 64) + "%"
	case time.Duration:
		return formatDuration(v)
	case size.Bytes:
		return size.Format(int64(v))
	case float64:
		return formatFloat(v)
	case int, int64, uint64:
		return groupDigits(fmt.Sprint(v))
	}
	return printable.Line(fmt.Sprint(cell))
}

// formatFloat keeps three significant digits, and all those before the point.
func formatFloat(v float64) string {
	switch {
	case v == 0:
		return "0"
	case math.Abs(v) >= 99.95:
		return groupDigits(strconv.FormatFloat(v, 'f', 0, 64))
	}
	return fmt.Sprintf("%#.3g", v)
}

func groupDigits(digits string) string {
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func formatDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "0"
	case d.Abs() >= time.Second:
		return formatFloat(d.Seconds()) + " s"
	case d.Abs() >= time.Millisecond:
		return formatFloat(float64(d)/1e6) + " ms"
	}
	return formatFloat(float64(d)/1e3) + " µs"
}

// cell is a cell or a heading, ready to show.
type cell struct {
	Text    string
	Numeric bool
}

// grid returns the headings and then the rows, all of one width.
func (t Table) grid() [][]cell {
	grid := make([][]cell, 1+len(t.Rows))
	for column, heading := range t.Columns {
		numeric := false
		for _, row := range t.Rows {
			if column < len(row) && row[column] != nil {
				kind := reflect.TypeOf(row[column]).Kind()
				numeric = numeric || kind >= reflect.Int && kind <= reflect.Float64
			}
		}
		grid[0] = append(grid[0], cell{printable.Line(heading), numeric})
		for i, row := range t.Rows {
			c := cell{Numeric: numeric}
			if column < len(row) {
				c.Text = Format(row[column])
			}
			grid[i+1] = append(grid[i+1], c)
		}
	}
	return grid
}

// WriteText writes the title and aligned columns, numbers to the right.
func (t Table) WriteText(w io.Writer) error {
	grid, widths := t.grid(), make([]int, len(t.Columns))
	for _, row := range grid {
		for i, c := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(c.Text))
		}
	}
	var text strings.Builder
	if t.Title != "" {
		text.WriteString(printable.Line(t.Title) + "\n")
	}
	for _, row := range grid {
		line := ""
		for i, c := range row {
			width := widths[i]
			if !c.Numeric {
				width = -width
			}
			line += fmt.Sprintf("%*s  ", width, c.Text)
		}
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// WriteCSV writes the headings and the rows.
func (t Table) WriteCSV(w io.Writer) error {
	records := make([][]string, 1+len(t.Rows))
	for _, heading := range t.Columns {
		records[0] = append(records[0], csvField(heading))
	}
	for i, row := range t.Rows {
		for _, cell := range row {
			records[i+1] = append(records[i+1], csvField(cell))
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}

func csvField(cell any) string {
	switch v := plain(cell).(type) {
	case nil:
		return ""
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	case string:
		// A spreadsheet would run such text as a formula.
		if v = printable.Line(v); strings.IndexAny(strings.TrimSpace(v), "=+-@") == 0 {
			return "'" + v
		}
		return v
	default:
		return fmt.Sprint(v)
	}
}

// MarshalJSON writes the table with plain cells.
func (t Table) MarshalJSON() ([]byte, error) {
	rows := make([][]any, len(t.Rows))
	for i, row := range t.Rows {
		for _, cell := range row {
			rows[i] = append(rows[i], plain(cell))
		}
	}
	return json.Marshal(struct {
		Name    string   `json:"name"`
		Title   string   `json:"title"`
		Columns []string `json:"columns"`
		Rows    [][]any  `json:"rows"`
	}{t.Name, t.Title, t.Columns, rows})
}
