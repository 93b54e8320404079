// Package tomlfile decodes the TOML files that users write, and explains their
// mistakes by line. A file is a struct whose fields are values, or slices of
// structs for [[tables]].
package tomlfile

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"sort"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/ballastcache/ballast/internal/text/spelling"
)

// Error is a mistake in a file.
type Error struct {
	// Line is 0 for a mistake that lies on no one line.
	Line  int
	Cause error
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.Cause.Error()
	}
	return fmt.Sprintf("%d: %v", e.Line, e.Cause)
}

func (e *Error) Unwrap() error { return e.Cause }

// In puts a file's path before an error, as in "a.toml:3: cause".
func In(path string, err error) error {
	if e := new(Error); errors.As(err, &e) && e.Line > 0 {
		return fmt.Errorf("%s:%w", path, err)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// Decode fills in the keys that text has. It refuses unknown ones, and a format
// version above newest.
func Decode[T any](text []byte, into *T, newest int) error {
	file := section{fields: reflect.TypeFor[T]()}
	if err := file.screen(text, newest); err != nil {
		return err
	}
	err := toml.Unmarshal(text, into)
	switch broken, placed := errors.AsType[*toml.DecodeError](err); {
	case placed:
		line, column := broken.Position()
		if lines := bytes.Split(text, []byte("\n")); line >= 1 && line <= len(lines) && column >= 1 && column <= len(lines[line-1]) {
			if r, _ := utf8.DecodeRune(lines[line-1][column-1:]); r >= utf8.RuneSelf && !unicode.IsLetter(r) {
				return &Error{line, fmt.Errorf("%#U does not belong here: retype the line with plain spaces and straight quotes", r)}
			}
		}
		return &Error{line, file.explainBrokenLine(broken)}
	case err != nil:
		return &Error{lineThatGives[T](text, err), errors.New(strings.TrimPrefix(err.Error(), "toml: "))}
	}
	return nil
}

// lineThatGives finds an error that the decoder did not place, such as a bare
// number's, as the end of the shortest run of lines that has it too.
func lineThatGives[T any](text []byte, wanted error) int {
	lines := bytes.SplitAfter(text, []byte("\n"))
	return sort.Search(len(lines), func(n int) bool {
		err := toml.Unmarshal(bytes.Join(lines[:n], nil), new(T))
		return err != nil && err.Error() == wanted.Error()
	})
}

// Keys returns the key of each of T's fields, in order.
func Keys[T any]() []string { return section{fields: reflect.TypeFor[T]()}.keys() }

// A section is the top of a file, which has no name, or one kind of [[table]].
type section struct {
	name   string
	fields reflect.Type
}

func (s section) keys() (keys []string) {
	for field := range s.fields.Fields() {
		keys = append(keys, field.Tag.Get("toml"))
	}
	return keys
}

// typeOf returns nil for an unknown key.
func (s section) typeOf(key string) reflect.Type {
	for field := range s.fields.Fields() {
		if strings.EqualFold(field.Tag.Get("toml"), key) {
			if field.Type.Kind() == reflect.Pointer {
				return field.Type.Elem()
			}
			return field.Type
		}
	}
	return nil
}

func (s section) hasValue(key string) bool { return s.typeOf(key) != nil && !isTable(s.typeOf(key)) }

func isTable(t reflect.Type) bool {
	return t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Struct
}

func (s section) tables() (tables []section) {
	for _, key := range s.keys() {
		if t := s.typeOf(key); isTable(t) {
			tables = append(tables, section{key, t.Elem()})
		}
	}
	return tables
}

// resolve splits a dotted path into a section and a key of it.
func (s section) resolve(path []string) (section, string) {
	for _, table := range s.tables() {
		if len(path) > 1 && strings.EqualFold(path[0], table.name) {
			return table, path[1]
		}
	}
	return s, path[0]
}

func (s section) explainUnknownKey(path []string) error {
	here, key := s.resolve(path)
	if here != s && s.hasValue(key) {
		return fmt.Errorf("%q is not a %s's key: move it above the first [[%[2]s]]", key, here.name)
	}
	for _, table := range s.tables() {
		// "[[devices]]" is a slip of the pen, whatever has a key of that name.
		if table != here && table.hasValue(key) && s.typeOf(strings.TrimSuffix(key, "s")) == nil {
			return fmt.Errorf("%q is a %s's key: put it under a line [[%[2]s]]", key, table.name)
		}
	}
	if nearest := spelling.Nearest(key, here.keys()); spelling.Resembles(key, nearest) {
		return fmt.Errorf("unknown key %q: did you mean %q?", key, nearest)
	}
	return fmt.Errorf("unknown key %q: use one of %s", key, strings.Join(here.keys(), ", "))
}

var wrongType = regexp.MustCompile(`(?:cannot (?:decode|store)) (?:an? )?(?:TOML )?([a-z ]+?) in`)

func (s section) explainBrokenLine(e *toml.DecodeError) error {
	cause := strings.TrimPrefix(e.Error(), "toml: ")
	if match := wrongType.FindStringSubmatch(cause); match != nil && len(e.Key()) > 0 {
		here, key := s.resolve(e.Key())
		return fmt.Errorf("%s cannot be a TOML %s: %s", key, match[1], here.howToWrite(key))
	}
	if len(e.Key()) == 0 && !strings.Contains(cause, ": ") {
		cause += `; write each line as key = value, with text in quotes, such as cache = "4GiB"`
	}
	return errors.New(cause)
}

func (s section) howToWrite(key string) string {
	switch t := s.typeOf(key); t {
	case reflect.TypeFor[bool]():
		return "write true or false, without quotes"
	case reflect.TypeFor[int](), reflect.TypeFor[uint64]():
		return "write a whole number, without quotes"
	case reflect.TypeFor[float64]():
		return "write a number, without quotes"
	case reflect.TypeFor[[]string]():
		return `write a list, like ["a", "b"]`
	default:
		if t != nil && isTable(t) {
			return fmt.Sprintf("start each %s with a line [[%[1]s]]", strings.ToLower(key))
		}
	}
	return "write it in quotes"
}
