package tomlfile

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// The limits of a file. A config of 1,024 devices with every option has about
// 12,000 keys.
const (
	MaxBytes = 16 << 20
	// maxItems counts keys, tables and the elements of lists.
	maxItems = 50_000
)

// screening is one pass over a file, ahead of the decoder, whose time grows
// with the square of the number of unknown keys.
type screening struct {
	file    section
	parser  unstable.Parser
	items   int
	version int64
	unknown error // for the first unknown key
}

// screen refuses a later format, an unknown key and a file beyond the limits.
// It stops at broken syntax, which it leaves for the decoder to explain.
func (s section) screen(text []byte, newest int) error {
	pass := screening{file: s}
	pass.parser.Reset(text)
	var table []string
	for pass.items <= maxItems && pass.parser.NextExpression() {
		if expression := pass.parser.Expression(); expression.Kind == unstable.KeyValue {
			pass.visit(expression, table)
		} else {
			pass.items++
			table = pass.checkKey(expression, nil)
		}
	}
	switch {
	case pass.version < 0 || pass.version > int64(newest):
		// A later format may have keys that this one lacks, so its number comes first.
		return &Error{0, fmt.Errorf("this is format version %d, and this release reads up to %d: upgrade Ballast", pass.version, newest)}
	case pass.items > maxItems:
		return cmp.Or[error](pass.unknown, &Error{0, fmt.Errorf("the file is over the limit of %d keys and values: check that it is the right one", maxItems)})
	}
	return pass.unknown
}

// visit takes a key with its value, or an element of a list, that lies under path.
func (s *screening) visit(node *unstable.Node, path []string) {
	s.items++
	if node.Kind == unstable.KeyValue {
		path = s.checkKey(node, path)
		node = node.Value()
		if len(path) == 1 && strings.EqualFold(path[0], "version") && node.Kind == unstable.Integer {
			s.version, _ = strconv.ParseInt(string(node.Data), 0, 64) // out of range gives the nearest
		}
	}
	for children := node.Children(); s.items <= maxItems && children.Next(); {
		s.visit(children.Node(), path)
	}
}

// checkKey returns the whole path of a node's key, and notes it if it is unknown.
func (s *screening) checkKey(node *unstable.Node, path []string) []string {
	const deepest = 3 // one more than any known key has
	path = slices.Clip(path)
	var last *unstable.Node
	for keys := node.Key(); keys.Next(); {
		if last = keys.Node(); len(path) < deepest {
			path = append(path, string(last.Data))
		}
	}
	if s.unknown != nil {
		return path
	}
	var cause error
	if here, key := s.file.resolve(path); here.typeOf(key) == nil {
		cause = s.file.explainUnknownKey(path)
	} else if len(path) == deepest || len(path) == 2 && here == s.file {
		cause = fmt.Errorf("%s cannot be a TOML table: %s", key, here.howToWrite(key))
	} else {
		return path
	}
	s.unknown = &Error{s.parser.Shape(last.Raw).Start.Line, cause}
	return path
}
