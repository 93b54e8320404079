package report

import (
	"encoding/json"
	"encoding/xml"
	"io"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

func written(t *testing.T, write func(io.Writer) error) string {
	t.Helper()
	var out strings.Builder
	if err := write(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestTableInEachForm(t *testing.T) {
	table := Table{Columns: []string{"device", "size", "wait", "hits", "reads", "MiB/s"}}
	table.Add("=1+1", size.Bytes(1536), 1500*time.Microsecond, Percent(0.25), 1234567, 9.999)
	table.Add("a\x1b[2J", size.Bytes(0), 2*time.Second, nil, int64(-100), math.NaN())
	wantText := `device      size     wait   hits      reads  MiB/s
=1+1      1.5KiB  1.50 ms  25.0%  1,234,567   10.0
a\x1b[2J      0B   2.00 s      –       -100      –
`
	if got := written(t, table.WriteText); got != wantText {
		t.Errorf("text:\n%s", got)
	}
	wantCSV := "device,size,wait,hits,reads,MiB/s\n'=1+1,1536,0.0015,0.25,1234567,9.999\na\\x1b[2J,0,2,,-100,\n"
	if got := written(t, table.WriteCSV); got != wantCSV {
		t.Errorf("CSV:\n%s", got)
	}
	if got, err := json.Marshal(table); err != nil || !strings.Contains(string(got), "0,2,null,-100,null]") {
		t.Errorf("JSON: %s, %v", got, err)
	}
}

const markup = "<script>&\x00\xff"

func TestChartsTakeAnyData(t *testing.T) {
	for _, values := range [][]float64{{}, {0}, {5}, {0, 0}, {-3, 1e12}, {math.NaN(), math.Inf(1)}, {1, 1 + 1e-15}, {1e-9, 2, 3}} {
		series := Series{Name: markup, X: values, Y: values}
		charts := []Chart{
			{},
			{Title: markup, XLabel: markup, Series: []Series{series, {Name: "paper", X: values, Y: values, Reference: true}}},
			{LogX: true, LogY: true, XBytes: true, Series: []Series{series}},
			{Categories: []string{markup, "b"}, Series: []Series{series, series}},
			{Categories: []string{"a"}, LogY: true, Series: []Series{series}},
			{YBytes: true, Series: []Series{{X: []float64{0, 1, 2}[:len(values)], Y: make([]float64, len(values)), States: make([]string, len(values))}}},
		}
		for i, chart := range charts {
			svg := written(t, chart.WriteSVG)
			if err := xml.Unmarshal([]byte(svg), new(struct{})); err != nil || strings.Contains(svg, "NaN") || strings.Contains(svg, "<script") {
				t.Errorf("chart %d of %v: %v\n%s", i, values, err, svg)
			}
		}
	}
}

func TestLabelsKeepTheirWidthInAnyFont(t *testing.T) {
	// A zero is 0.556 em wide in Liberation Sans, and a title 12.5 points high.
	if svg := written(t, Chart{Title: "0000000000"}.WriteSVG); !strings.Contains(svg, `textLength="69.5"`) {
		t.Errorf("got:\n%s", svg)
	}
}

func TestPageKeepsTextAsText(t *testing.T) {
	html := written(t, Page{Title: markup, Facts: []Fact{{markup, markup}}, Sections: []Section{{
		Title:  markup,
		Notes:  []string{markup},
		Charts: []Chart{{Title: markup, Series: []Series{{Name: markup, X: []float64{1}, Y: []float64{1}}}}},
		Tables: []Table{{Title: markup, Columns: []string{markup}, Rows: [][]any{{markup}}}},
		Code:   "<script>",
	}}}.WriteHTML)
	if strings.Contains(html, "<script") || strings.Count(html, "&lt;script&gt;") != 13 || strings.Count(html, "<svg") != 1 {
		t.Errorf("got:\n%s", html)
	}
}

func TestProgressLine(t *testing.T) {
	if got := progressLine(0.5, "lru"); strings.Count(got, "█") != 15 || !strings.HasSuffix(got, " 50%  lru") {
		t.Errorf("got %q", got)
	}
}
