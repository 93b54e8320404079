package report

import (
	"image/color"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// A line with more points than this is drawn without markers.
const maxMarkers = 17

// colors gives each series its colour. A reference series takes the colour of
// the series whose name it starts with.
func (c Chart) colors() []color.Color {
	colors, next := make([]color.Color, len(c.Series)), 0
	for i, s := range c.Series {
		if !s.Reference {
			colors[i] = palette[next%len(palette)]
			next++
		}
	}
	for i, reference := range c.Series {
		longest := -1
		for j, s := range c.Series {
			if reference.Reference && !s.Reference && strings.HasPrefix(reference.Name, s.Name) && len(s.Name) > longest {
				colors[i], longest = colors[j], len(s.Name)
			}
		}
		if colors[i] == nil {
			colors[i] = palette[next%len(palette)]
			next++
		}
	}
	return colors
}

func (c Chart) addLines(p *plot.Plot) (keys legend) {
	xs, ys := newScale(c.LogX, c.XBytes), newScale(c.LogY, c.YBytes)
	for i, hue := range c.colors() {
		s := c.Series[i]
		var points [][2]float64
		for j := range min(len(s.X), len(s.Y)) {
			if drawable(s.X[j], c.LogX) && drawable(s.Y[j], c.LogY) {
				xs.include(s.X[j])
				ys.include(s.Y[j])
				points = append(points, [2]float64{s.X[j], s.Y[j]})
			}
		}
		for j := range s.Low {
			ys.include(s.Low[j])
			ys.include(s.High[j])
		}
		p.Add(c.rangeBars(s, hue))
		marker := draw.GlyphStyle{Color: hue, Shape: draw.CircleGlyph{}, Radius: 2.3}
		if s.Reference {
			marker.Shape, marker.Radius = hollowGlyph{}, 5
		}
		keys.add(s.Name, hue, marker.Shape)
		p.Add(painter(func(canvas draw.Canvas, x, y func(float64) vg.Length) {
			var line []vg.Point
			for _, point := range points {
				line = append(line, vg.Point{X: x(point[0]), Y: y(point[1])})
				if s.Reference || len(points) <= maxMarkers {
					canvas.DrawGlyphNoClip(marker, line[len(line)-1])
				}
			}
			if !s.Reference {
				canvas.StrokeLines(draw.LineStyle{Color: hue, Width: 1.5}, line)
			}
		}))
	}
	xs.apply(&p.X)
	ys.fromZero().apply(&p.Y)
	if len(c.XTicks) > 0 {
		var names plot.ConstantTicks
		for i, name := range c.XTicks {
			names = append(names, plot.Tick{Value: float64(i), Label: shorten(name, max(80/len(c.XTicks), 6))})
		}
		p.X.Min, p.X.Max, p.X.Tick.Marker = -0.5, float64(len(c.XTicks))-0.5, names
	}
	return keys
}

// rangeBars draws a bar from each point's Low to its High.
func (c Chart) rangeBars(s Series, hue color.Color) painter {
	const halfCap = 3
	return func(canvas draw.Canvas, x, y func(float64) vg.Length) {
		for i := range s.Low {
			if s.Low[i] < s.High[i] && drawable(s.Low[i], c.LogY) {
				at, low, high, style := x(s.X[i]), y(s.Low[i]), y(s.High[i]), draw.LineStyle{Color: hue, Width: 1}
				canvas.StrokeLine2(style, at, low, at, high)
				canvas.StrokeLine2(style, at-halfCap, low, at+halfCap, low)
				canvas.StrokeLine2(style, at-halfCap, high, at+halfCap, high)
			}
		}
	}
}

// hollowGlyph is a diamond's outline.
type hollowGlyph struct{}

func (hollowGlyph) DrawGlyph(canvas *draw.Canvas, style draw.GlyphStyle, at vg.Point) {
	r := style.Radius
	canvas.StrokeLines(draw.LineStyle{Color: style.Color, Width: 1.2}, []vg.Point{
		{X: at.X - r, Y: at.Y}, {X: at.X, Y: at.Y + r}, {X: at.X + r, Y: at.Y}, {X: at.X, Y: at.Y - r}, {X: at.X - r, Y: at.Y},
	})
}

// addBars draws horizontal bars, which leaves room for any number of categories
// and for their names. It returns the height that the chart needs.
func (c Chart) addBars(p *plot.Plot) (keys legend, height vg.Length) {
	values := newScale(c.LogY, c.YBytes)
	for _, s := range c.Series {
		for _, v := range s.Y {
			values.include(v)
			values.include(v * 1.08) // room for the label
		}
	}
	values.fromZero().apply(&p.X)
	p.X.Label.Text, p.Y.Label.Text = p.Y.Label.Text, p.X.Label.Text
	p.Y.Min, p.Y.Max = 0.5-float64(len(c.Categories)), 0.5
	p.Y.Tick.Label.Color = ink
	var names plot.ConstantTicks
	for i, name := range c.Categories {
		names = append(names, plot.Tick{Value: float64(-i), Label: shorten(name, 36)})
	}
	p.Y.Tick.Marker = names

	thickness, origin := 0.76/float64(max(len(c.Series), 1)), max(p.X.Min, 0)
	for i, hue := range c.colors() {
		s := c.Series[i]
		if s.Reference {
			r, g, b, _ := hue.RGBA()
			hue = color.NRGBA{R: uint8(r >> 8), G: uint8(g >> 8), B: uint8(b >> 8), A: 90}
		}
		if len(c.Series) > 1 {
			keys.add(s.Name, hue, draw.BoxGlyph{})
		}
		p.Add(painter(func(canvas draw.Canvas, x, y func(float64) vg.Length) {
			label := textStyle(8.5, fadedInk)
			label.YAlign = text.YCenter
			for j, v := range s.Y[:min(len(s.Y), len(c.Categories))] {
				if top := 0.38 - float64(j) - float64(i)*thickness; drawable(v, c.LogY) {
					fillRectangle(canvas, hue, vg.Point{X: x(origin), Y: y(top)}, vg.Point{X: x(v), Y: y(top - 0.9*thickness)})
					amount := Format(v)
					if c.YBytes {
						amount = values.label(v)
					}
					canvas.FillText(label, vg.Point{X: x(max(v, origin)) + 3, Y: y(top-0.45*thickness) + 1}, amount)
				}
			}
		}))
	}
	return keys, 80 + vg.Length(len(c.Categories)*(11*len(c.Series)+12))
}

var states = []struct {
	name string
	// Neighbouring layers alternate between two shades.
	shades [2]color.Color
}{
	{"cool", [2]color.Color{rgb(0x9cc3e0), rgb(0xbdd7ea)}},
	{"warming", [2]color.Color{rgb(0xd1432b), rgb(0xdc624c)}},
	{"warm", [2]color.Color{rgb(0xf0a830), rgb(0xf4bc5c)}},
	{"cooling", [2]color.Color{rgb(0x3fa487), rgb(0x66b8a0)}},
}

func stateColor(name string, layer int) color.Color {
	for _, state := range states {
		if state.name == name {
			return state.shades[layer%2]
		}
	}
	return gridLine
}

// addStack piles up series that share their X. It returns the right margin that
// their names need.
func (c Chart) addStack(p *plot.Plot) (keys legend, right vg.Length) {
	for _, state := range states {
		keys.add(state.name, state.shades[0], draw.BoxGlyph{})
	}
	times := c.Series[0].X
	xs, ys := newScale(false, c.XBytes), newScale(false, c.YBytes)
	ys.include(0)
	label := textStyle(9, ink)
	label.YAlign = text.YCenter
	ceiling := make([]float64, len(times))
	for layer, s := range c.Series {
		if len(times) == 0 {
			break
		}
		bottom, top, name := ceiling, slices.Clone(ceiling), shorten(s.Name, 18)
		for i, t := range times {
			top[i] += s.Y[i]
			xs.include(t)
			ys.include(top[i])
		}
		ceiling, right = top, max(right, label.Width(name))
		p.Add(painter(func(canvas draw.Canvas, x, y func(float64) vg.Length) {
			edge := func(heights []float64, from, to int) (points []vg.Point) {
				for i := from; i <= to; i++ {
					if i == from || i == to || heights[i] != heights[i-1] || heights[i] != heights[i+1] {
						points = append(points, vg.Point{X: x(times[i]), Y: y(heights[i])})
					}
				}
				return points
			}
			last := len(times) - 1
			for from, to := 0, 1; to <= last; to++ {
				if to == last || s.States[to+1] != s.States[to] {
					under := edge(bottom, from, to)
					slices.Reverse(under)
					canvas.FillPolygon(stateColor(s.States[to], layer), append(edge(top, from, to), under...))
					from = to
				}
			}
			if layer > 0 {
				canvas.StrokeLines(draw.LineStyle{Color: color.White, Width: 0.6}, edge(bottom, 0, last))
			}
			if low, high := y(bottom[last]), y(top[last]); high-low >= 7.5 {
				canvas.FillText(label, vg.Point{X: x(times[last]) + 5, Y: (low+high)/2 + 1}, name)
			}
		}))
	}
	xs.apply(&p.X)
	ys.apply(&p.Y)
	return keys, right + chartMargin + 5
}
