package report

import (
	"image/color"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// A legend is drawn below its chart, where it hides no data, and wraps like text.
type legend []key

type key struct {
	name  string
	glyph draw.GlyphStyle
	at    vg.Point
}

const (
	keyHeight vg.Length = 15
	keyIndent vg.Length = 13
)

func (l *legend) add(name string, c color.Color, shape draw.GlyphDrawer) {
	if name != "" {
		*l = append(*l, key{name: shorten(name, 40), glyph: draw.GlyphStyle{Color: c, Shape: shape, Radius: 4}})
	}
}

// layOut places the keys, and returns the height that they take.
func (l legend) layOut(width vg.Length) vg.Length {
	if len(l) == 0 {
		return 0
	}
	var at vg.Point
	for i := range l {
		needed := keyIndent + textStyle(10, ink).Width(l[i].name)
		if at.X > 0 && at.X+needed > width {
			at = vg.Point{Y: at.Y - keyHeight}
		}
		l[i].at = at
		at.X += needed + 14
	}
	return keyHeight - at.Y + 4
}

func (l legend) draw(canvas draw.Canvas, topLeft vg.Point) {
	for _, k := range l {
		at := topLeft.Add(k.at)
		canvas.DrawGlyph(k.glyph, at.Add(vg.Point{X: 5, Y: -4}))
		canvas.FillText(textStyle(10, ink), at.Add(vg.Point{X: keyIndent, Y: -7.5}), k.name)
	}
}
