package model

import (
	"fmt"
	"strings"
)

// Op is a kind of request.
type Op uint8

// The kinds of request. Those from Open on are metadata, which only a directory
// device has, except that a disk's query for holes counts as a Stat.
const (
	Read Op = iota
	Write
	Fsync
	Open
	Stat
	Readdir
	Create
	Mkdir
	Link
	Rename
	Unlink
	Rmdir
	Setattr
	NumOps
)

var opNames = [NumOps]string{"read", "write", "fsync", "open", "stat", "readdir", "create", "mkdir", "link", "rename", "unlink", "rmdir", "setattr"}

func (op Op) String() string { return opNames[op] }

// Ops is a set of kinds of request.
type Ops uint16

// The groups of operations.
const (
	AllOps      Ops = 1<<NumOps - 1
	DataOps     Ops = 1<<Read | 1<<Write | 1<<Fsync
	MetadataOps     = AllOps &^ DataOps
)

// opAliases holds the groups, and the other names that people know operations by.
var opAliases = map[string]Ops{
	"all": AllOps, "data": DataOps, "metadata": MetadataOps,
	"flush": 1 << Fsync, "fdatasync": 1 << Fsync, "lookup": 1 << Stat, "getattr": 1 << Stat, "symlink": 1 << Link,
}

// Has reports whether op is in the set.
func (s Ops) Has(op Op) bool { return s&(1<<op) != 0 }

// Names lists the set, with "metadata" standing for all of those.
func (s Ops) Names() (names []string) {
	for op := range NumOps {
		if op == Open && s&MetadataOps == MetadataOps {
			return append(names, "metadata")
		}
		if s.Has(op) {
			names = append(names, op.String())
		}
	}
	return names
}

// ParseOps reads names of operations that are separated by commas or plus signs.
func ParseOps(text string) (set Ops, err error) {
	for word := range strings.SplitSeq(strings.ReplaceAll(text, "+", ","), ",") {
		name := strings.ToLower(strings.TrimSpace(word))
		named := opAliases[name]
		for op := range NumOps {
			if name == op.String() {
				named = 1 << op
			}
		}
		if named == 0 {
			return 0, fmt.Errorf("%q is no operation: choose from %s, or the groups data, metadata and all", word, strings.Join(opNames[:], ", "))
		}
		set |= named
	}
	return set, nil
}

// Request describes one call to the rules that may apply to it.
type Request struct {
	Op Op
	// Path is relative to a directory device, whose top is ".". It is empty on a
	// disk. NewPath is the other name of a rename or a link.
	Path, NewPath string
	// Offset and Length give the bytes that a read or a write covers.
	Offset, Length int64
	// Moved counts the bytes transferred, which is none for a zero or a trim.
	Moved int64
	// Cached marks a call that the kernel's cache would have absorbed without
	// waiting for a disk. Only a rule that names its operation applies to it.
	Cached bool
	// Direct marks a read or a write with O_DIRECT.
	Direct bool
}

// Uncached classifies a request where nothing is cached, so that it feels every fault.
func (r Request) Uncached() (_ Request, feels bool) {
	r.Cached = false
	return r, true
}
