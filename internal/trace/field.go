package trace

import (
	"bytes"
	"math/bits"
	"strconv"
)

// A field is one cell of a line. Most cells are plain numbers, so split parses
// those as it goes.
type field struct {
	text  []byte
	value uint64
	plain bool // text is 1 to 19 digits, which cannot overflow value
	// decimals, if not zero, says that text is a decimal fraction: the digits of value,
	// with that many after the point.
	decimals uint8
}

const maxPlainDigits = 19

// blanks is the separator that stands for any run of spaces and tabs.
const blanks = ' '

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

var powersOfTen = [...]uint64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9}

// scanDigits appends the digits at line[i:] to value, and returns where they
// end. It takes eight bytes at a time, which saves one mispredicted branch for
// each number.
func scanDigits(line []byte, i int, value uint64) (int, uint64) {
	const each = 0x0101010101010101
	for i+8 <= len(line) {
		word := le.Uint64(line[i:]) ^ '0'*each
		// This sets the top bit of each byte that is over 9. A carry affects only later bytes.
		count := bits.TrailingZeros64((word|(word+0x76*each))&(0x80*each)) / 8
		if count == 0 {
			return i, value
		}
		word <<= (64 - 8*count) & 63
		word = (word*10 + word>>8) & 0x00ff00ff00ff00ff
		word = (word*100 + word>>16) & 0x0000ffff0000ffff
		value = value*powersOfTen[count] + (word*10000+word>>32)&0xffffffff
		if i += count; count < 8 {
			return i, value
		}
	}
	for ; i < len(line) && isDigit(line[i]); i++ {
		value = value*10 + uint64(line[i]-'0')
	}
	return i, value
}

// split cuts line into fields, reusing the array behind fields.
func split(fields []field, line []byte, separator byte) []field {
	fields = fields[:0]
	other := separator
	if separator == blanks {
		other = '\t'
	}
	for i := 0; i <= len(line); i++ {
		if separator == blanks {
			for i < len(line) && isBlank(line[i]) {
				i++
			}
			if i == len(line) {
				break
			}
		}
		start, value, decimals := i, uint64(0), 0
		if i < len(line) && isDigit(line[i]) {
			i, value = scanDigits(line, i, 0)
			if point := i; i+1 < len(line) && line[i] == '.' && isDigit(line[i+1]) {
				i, value = scanDigits(line, i+1, value)
				decimals = i - point - 1
			}
		}
		digitsEnd := i
		for i < len(line) && line[i] != separator && line[i] != other {
			i++
		}
		fields = extend(fields)
		f := &fields[len(fields)-1]
		f.text, f.value, f.plain, f.decimals = line[start:i], value, false, 0
		switch {
		case i == start:
		case i == digitsEnd && i-start <= maxPlainDigits:
			f.plain, f.decimals = decimals == 0, uint8(decimals)
		case separator == blanks:
			if line[start] == '"' && i-start > 2 && line[i-1] == '"' {
				f.set(line[start+1 : i-1])
			}
		case line[start] <= '"' || line[i-1] <= ' ':
			i = f.unwrap(line, start, i, separator)
		}
	}
	return fields
}

func splitBlanks(fields []field, line []byte) []field { return split(fields, line, blanks) }

// extend adds a field without clearing it, which append would.
func extend(fields []field) []field {
	if len(fields) < cap(fields) {
		return fields[:len(fields)+1]
	}
	return append(fields, field{})
}

// unwrap strips the padding and quotes from the field at line[start:end]. It
// returns the field's true end, which is later if the quotes hold a separator.
func (f *field) unwrap(line []byte, start, end int, separator byte) int {
	for start < end && isBlank(line[start]) {
		start++
	}
	if start < end && line[start] == '"' {
		quoted := false
		for end = start; end < len(line) && (quoted || line[end] != separator); end++ {
			quoted = quoted != (line[end] == '"')
		}
	}
	text := bytes.TrimRight(line[start:end], " \t\x00")
	if len(text) > 1 && text[0] == '"' && text[len(text)-1] == '"' {
		text = bytes.TrimSpace(text[1 : len(text)-1])
	}
	f.set(text)
	return end
}

func (f *field) set(text []byte) {
	f.decimals = 0
	f.text, f.value, f.plain = text, 0, len(text) > 0 && len(text) <= maxPlainDigits
	for _, c := range text {
		f.value, f.plain = f.value*10+uint64(c-'0'), f.plain && isDigit(c)
	}
}

// trimEmpty returns fields without the empty ones at the end.
func trimEmpty(fields []field) []field {
	for len(fields) > 0 && len(fields[len(fields)-1].text) == 0 {
		fields = fields[:len(fields)-1]
	}
	return fields
}

func (f *field) is(word string) bool {
	return len(f.text) == len(word) && bytes.EqualFold(f.text, []byte(word))
}

// quote formats a user's text for an error message.
func quote(text []byte) string {
	if len(text) > 60 {
		return strconv.Quote(string(text[:60])) + "..."
	}
	return strconv.Quote(string(text))
}
