package report

import (
	"bytes"
	_ "embed"
	"html/template"
	"io"
	"os"

	"github.com/ballastcache/ballast/internal/text/printable"
)

// Page is one HTML file that needs no other, and runs no script.
type Page struct {
	Title, Subtitle string
	// Facts are the few figures at the top.
	Facts    []Fact
	Sections []Section
}

// Fact is a headline figure. Its Value is a cell, as in a [Table].
type Fact struct {
	Label string
	Value any
}

// Section is a heading, and under it paragraphs, charts, tables and text to copy.
type Section struct {
	Title  string
	Notes  []string
	Charts []Chart
	Tables []Table
	Code   string
}

//go:embed page.html
var pageTemplate string

// WriteHTML writes the page.
func (p Page) WriteHTML(w io.Writer) error {
	t, err := template.New("page").Funcs(template.FuncMap{
		"line":   printable.Line,
		"format": Format,
		"grid":   Table.grid,
		"svg": func(c Chart) (template.HTML, error) {
			var svg bytes.Buffer
			err := c.WriteSVG(&svg) // WriteSVG escapes its text, so the result is safe HTML.
			return template.HTML(svg.String()), err
		},
	}).Parse(pageTemplate)
	if err != nil {
		return err
	}
	return t.Execute(w, p)
}

// Save calls write and saves its output to a file. If write fails, the file is
// not touched.
func Save(path string, write func(io.Writer) error) error {
	var content bytes.Buffer
	if err := write(&content); err != nil {
		return err
	}
	return os.WriteFile(path, content.Bytes(), 0o666)
}
