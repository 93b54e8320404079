package report

import (
	"bytes"
	"fmt"
	"html"
	"image/color"
	"io"
	"math"
	"regexp"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/ballastcache/ballast/internal/text/printable"
)

// Chart is a line chart by default. It is a grouped bar chart if it has
// Categories, and a stack of partitions coloured by state if its series have
// States.
type Chart struct {
	// Name is used in the name of the chart's file.
	Name           string
	Title          string
	XLabel, YLabel string
	LogX, LogY     bool
	// XBytes and YBytes label an axis with sizes.
	XBytes, YBytes bool
	Categories     []string
	// XTicks, if set, names the places 0, 1, 2, … on a line chart's X axis.
	XTicks []string
	Series []Series
}

// Series is a line, one bar in each category, or one layer of a stack. A Y that
// is NaN is left out.
type Series struct {
	Name string
	X, Y []float64
	// Low and High, if set, give each point of a line a range.
	Low, High []float64
	// Reference marks figures from elsewhere. They are drawn hollow, in the
	// colour of the series whose name theirs begins with.
	Reference bool
	// States holds cool, warming, cooling or warm for each point.
	States []string
}

const (
	chartWidth  vg.Length = 480
	chartHeight vg.Length = 290
	chartMargin vg.Length = 10
)

var (
	ink      = rgb(0x1f2933)
	fadedInk = rgb(0x52606d)
	gridLine = rgb(0xe4e7eb)
	// The palette is Okabe and Ito's, whose colours colour-blind readers can tell apart,
	// plus five more.
	palette = []color.Color{
		rgb(0x0072b2), rgb(0xd55e00), rgb(0x009e73), rgb(0xcc79a7), rgb(0xe69f00), rgb(0x56b4e9),
		rgb(0x323f4b), rgb(0x7e57c2), rgb(0x8c6d31), rgb(0x9aa5b1), rgb(0x94b21f), rgb(0x882255),
	}
)

func rgb(hex uint32) color.Color {
	return color.RGBA{R: uint8(hex >> 16), G: uint8(hex >> 8), B: uint8(hex), A: 255}
}

func textStyle(points vg.Length, c color.Color) text.Style {
	return text.Style{Color: c, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: points}, Handler: plot.DefaultTextHandler}
}

// WriteSVG draws the chart.
func (c Chart) WriteSVG(w io.Writer) error {
	p := plot.New()
	styleAxis(&p.X, c.XLabel)
	styleAxis(&p.Y, c.YLabel)
	p.Y.Color, p.Y.Tick.Color, p.Y.Tick.Length = color.Transparent, color.Transparent, 3
	p.Add(&plotter.Grid{Horizontal: draw.LineStyle{Color: gridLine, Width: 0.7}})

	var keys legend
	height, right := chartHeight, chartMargin
	switch {
	case len(c.Categories) > 0:
		keys, height = c.addBars(p)
	case len(c.Series) > 0 && c.Series[0].States != nil:
		keys, right = c.addStack(p)
	default:
		keys = c.addLines(p)
	}
	legendHeight := keys.layOut(chartWidth - 2*chartMargin)

	svg := vgsvg.New(chartWidth, height+legendHeight)
	canvas := draw.New(svg)
	fillRectangle(canvas, color.White, canvas.Min, canvas.Max)
	title, titleStyle := printable.Line(c.Title), textStyle(12.5, ink)
	titleStyle.Font.Size *= min(1, (chartWidth-2*chartMargin)/titleStyle.Width(title))
	canvas.FillText(titleStyle, vg.Point{X: chartMargin, Y: canvas.Max.Y - 22}, title)
	p.Draw(draw.Crop(canvas, chartMargin, -right, legendHeight+chartMargin, -32))
	keys.draw(canvas, vg.Point{X: chartMargin, Y: legendHeight})

	var out bytes.Buffer
	if _, err := svg.WriteTo(&out); err != nil {
		return fmt.Errorf("drawing %s: %w", c.Name, err)
	}
	_, err := w.Write(tidy(out.Bytes()))
	return err
}

var svgEdits = []struct {
	pattern     *regexp.Regexp
	replacement string
}{
	{regexp.MustCompile(`(?s)^.*?<svg `), `<svg font-family="Liberation Sans,Arial,Helvetica,sans-serif" stroke-linejoin="round" `},
	{regexp.MustCompile(`\s*style="font-family:[^"]*?(font-size)`), ` style="$1`},
	{regexp.MustCompile(`<path [^>]*stroke-opacity:0[;"][^>]*>\n`), ``},
}

var (
	pathData     = regexp.MustCompile(`<path d="[^"]*"`)
	extraDecimal = regexp.MustCompile(`(\.\d)\d+`)
	textElement  = regexp.MustCompile(`style="font-size:([\d.]+)px[^"]*">([^<]+)</text>`)
)

// withWidth fixes a label's width to the room that the layout gave it. Otherwise
// a wider font would run into the bars.
func withWidth(element []byte) []byte {
	parts := textElement.FindSubmatch(element)
	points, _ := strconv.ParseFloat(string(parts[1]), 64) // gonum always writes a number.
	width := textStyle(vg.Length(points), nil).Width(html.UnescapeString(string(parts[2])))
	return fmt.Appendf(nil, `textLength="%.1f" lengthAdjust="spacingAndGlyphs" %s`, width, element)
}

// tidy halves the size of gonum's SVG, makes it fit to embed in HTML, and adds
// fallback fonts with the same metrics as Liberation.
func tidy(svg []byte) []byte {
	for _, edit := range svgEdits {
		svg = edit.pattern.ReplaceAll(svg, []byte(edit.replacement))
	}
	svg = textElement.ReplaceAllFunc(svg, withWidth)
	return pathData.ReplaceAllFunc(svg, func(path []byte) []byte { return extraDecimal.ReplaceAll(path, []byte("$1")) })
}

func styleAxis(axis *plot.Axis, label string) {
	axis.Label.Text, axis.Label.Padding, axis.Padding = printable.Line(label), 5, 0
	axis.Label.TextStyle.Font, axis.Label.TextStyle.Color = textStyle(10, nil).Font, fadedInk
	axis.Tick.Label.Font, axis.Tick.Label.Color = textStyle(9.5, nil).Font, fadedInk
	axis.Color, axis.Tick.Color, axis.Tick.Length = fadedInk, fadedInk, 4
}

// painter draws in data coordinates, which x and y turn into the canvas's.
type painter func(canvas draw.Canvas, x, y func(float64) vg.Length)

func (paint painter) Plot(canvas draw.Canvas, p *plot.Plot) {
	x, y := p.Transforms(&canvas)
	paint(canvas, x, y)
}

func fillRectangle(canvas draw.Canvas, c color.Color, from, to vg.Point) {
	canvas.FillPolygon(c, []vg.Point{from, {X: to.X, Y: from.Y}, to, {X: from.X, Y: to.Y}})
}

// drawable reports whether v can be plotted on an axis.
func drawable(v float64, log bool) bool {
	return !math.IsNaN(v) && !math.IsInf(v, 0) && (v > 0 || !log)
}

// shorten makes a user's name fit a label.
func shorten(name string, limit int) string {
	if runes := []rune(printable.Line(name)); len(runes) > limit {
		return "…" + string(runes[len(runes)-limit+1:])
	}
	return printable.Line(name)
}
