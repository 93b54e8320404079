// Package spelling suggests what a mistyped word was meant to be.
package spelling

import (
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// longest keeps the comparison quick however long the typo is.
const longest = 64

// Nearest returns the valid word that is fewest edits from typed, ignoring
// letter case. There must be at least one.
func Nearest(typed string, valid []string) string {
	typed = strings.ToLower(typed[:min(len(typed), longest)])
	distance := func(word string) int {
		word = strings.ToLower(word)
		// "cache_size" is nearer to "cache" than the edits say.
		if len(word) > 2 && len(typed) > 2 && (strings.Contains(typed, word) || strings.Contains(word, typed)) {
			return min(2, levenshtein.ComputeDistance(typed, word))
		}
		return levenshtein.ComputeDistance(typed, word)
	}
	return slices.MinFunc(valid, func(a, b string) int { return distance(a) - distance(b) })
}

// Resembles reports whether typed could be a slip for word. It could not if that
// takes as many edits as it has letters.
func Resembles(typed, word string) bool {
	typed = strings.ToLower(typed[:min(len(typed), longest)])
	return levenshtein.ComputeDistance(typed, strings.ToLower(word)) < len(typed)
}
