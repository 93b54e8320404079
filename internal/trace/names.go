package trace

import (
	"cmp"
	"slices"
	"strings"
)

// names numbers distinct names from zero, in order of first appearance.
type names struct {
	list    []string
	numbers map[string]uint32
	recent  recentNames
}

func (n *names) number(name []byte) uint32 {
	entry, ok := n.recent.find(name)
	if ok {
		return entry.number
	}
	number, ok := n.numbers[string(name)]
	if !ok {
		if n.numbers == nil {
			n.numbers = make(map[string]uint32)
		}
		number = uint32(len(n.list))
		n.list = append(n.list, string(name))
		n.numbers[n.list[number]] = number
	}
	*entry = recentName{n.list[number], number}
	return number
}

// recentNames is a small cache that avoids most map lookups, which cost a fifth
// of the time for a line.
type recentNames [64]recentName

type recentName struct {
	name   string
	number uint32
}

// find returns the entry where name belongs, and whether it is there.
func (r *recentNames) find(name []byte) (*recentName, bool) {
	if len(name) == 0 {
		return &r[0], false
	}
	entry := &r[(uint(name[len(name)-1])+11*uint(name[len(name)/2])+29*uint(name[0]))%uint(len(r))]
	return entry, entry.name == string(name)
}

// NaturalOrder returns the indexes of names, sorted as people sort them: disk2
// before disk10, and sdz before sdaa, in any letter case.
func NaturalOrder(names []string) []int {
	order, folded := make([]int, len(names)), make([]string, len(names))
	for i := range order {
		order[i], folded[i] = i, foldName(names[i])
	}
	slices.SortStableFunc(order, func(a, b int) int { return compareNatural(folded[a], folded[b]) })
	return order
}

func compareNatural(a, b string) int {
	for a != "" && b != "" {
		x, y := leadingRun(a), leadingRun(b)
		a, b = a[len(x):], b[len(y):]
		if isDigit(x[0]) && isDigit(y[0]) {
			x, y = strings.TrimLeft(x, "0"), strings.TrimLeft(y, "0")
		} else if !sameDiskFamily(x, y) {
			if order := cmp.Compare(x, y); order != 0 {
				return order
			}
		}
		if order := cmp.Or(cmp.Compare(len(x), len(y)), cmp.Compare(x, y)); order != 0 {
			return order
		}
	}
	return cmp.Compare(len(a), len(b))
}

// leadingRun returns the digits, or the non-digits, with which s starts.
func leadingRun(s string) string {
	end := 1
	for end < len(s) && isDigit(s[end]) == isDigit(s[0]) {
		end++
	}
	return s[:end]
}

// sameDiskFamily reports whether both names are of a kind that the kernel
// numbers with letters, such as sda and sdaa.
func sameDiskFamily(a, b string) bool {
	return slices.ContainsFunc([]string{"sd", "vd", "xvd"}, func(family string) bool {
		return strings.HasPrefix(a, family) && strings.HasPrefix(b, family)
	})
}

func isDigit(c byte) bool { return c-'0' <= 9 }
