package bypath

import (
	"context"
	"errors"
	"unicode/utf8"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/printable"
)

const filesPerPart = 256

// list sends the files that have pages, counts or a pin, and any that was named.
// A file with several names is sent under the first, so that sums are right.
func (s *Service) list(ctx context.Context, request admin.Listing, send func([]admin.File)) error {
	var part []admin.File
	paths, seen := request.List(), links{}
	add := func(p place, e *Entry, file admin.File) {
		if e != nil && s.isPinned(p.Device, e.ID()) {
			file.Pinned = true
		}
		named := file.Path == p.path && len(paths) > 0
		worthListing := request.Uncached || file.ResidentBytes+file.TierBytes > 0 || file.Hits+file.Misses > 0 || file.Pinned
		if listed := worthListing && (e == nil || seen.isFirst(e)); !listed && !named {
			return
		}
		file.Path, file.Top, file.Device = asUTF8(p.show(file.Path)), asUTF8(p.show(p.path)), p.Name()
		if part = append(part, file); len(part) == filesPerPart {
			send(part)
			part = part[:0]
		}
	}
	var places []place
	var err error
	if len(paths) > 0 {
		places, err = s.locateAll(paths)
	} else {
		for _, tree := range s.host.Trees() {
			p := place{tree.Device, tree.Tops[0], "."}
			err = errors.Join(err, p.explain(p.Known(ctx, func(e *Entry, file admin.File) { add(p, e, file) })))
		}
	}
	for _, p := range places {
		err = errors.Join(err, p.explain(p.Walk(ctx, p.path, func(e *Entry) {
			file := admin.File{Path: e.Path, SizeBytes: e.Size()}
			p.Describe(e, &file)
			add(p, e, file)
		})))
	}
	if len(part) > 0 {
		send(part)
	}
	return err
}

// asUTF8 escapes a path that JSON would garble.
func asUTF8(path string) string {
	if utf8.ValidString(path) {
		return path
	}
	return printable.Line(path)
}
