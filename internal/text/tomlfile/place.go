package tomlfile

import (
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// Place is a key at the top of a file, or in one of its [[tables]].
type Place struct {
	Table string
	// Index counts the tables of that name from 0.
	Index int
	Key   string
}

// Line finds a place in a file that [Decode] accepts. For a key that is left out
// it returns its table's first line, or else 0.
func (p Place) Line(text []byte) (line int) {
	var parser unstable.Parser
	parser.Reset(text)
	inside, seen := p.Table == "", 0
	for parser.NextExpression() {
		expression := parser.Expression()
		keys := expression.Key()
		keys.Next()
		key := keys.Node()
		switch name := string(key.Data); {
		case expression.Kind != unstable.KeyValue:
			inside = false
			if strings.EqualFold(name, p.Table) {
				inside, seen = seen == p.Index, seen+1
			}
			if inside {
				line = parser.Shape(key.Raw).Start.Line
			}
		case inside && strings.EqualFold(name, p.Key):
			return parser.Shape(key.Raw).Start.Line
		}
	}
	return line
}
