package bypath

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// place is a file or a folder of one device.
type place struct {
	Device
	top  string // the way to the device that the user took
	path string
}

// show makes a path of the device absolute.
func (p place) show(path string) string { return filepath.Join(p.top, path) }

func (p place) contains(other place) bool {
	_, within := below(p.path, other.path)
	return p.Device == other.Device && within
}

// explain gives an error from the place its absolute path and a cure.
func (p place) explain(err error) error {
	if err == nil {
		return nil
	}
	path := p.path
	var inner *fs.PathError
	if errors.As(err, &inner) && !filepath.IsAbs(inner.Path) {
		path, err = inner.Path, inner.Err
	}
	switch path = p.show(path); {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENOTDIR):
		return fmt.Errorf("there is no %s: check the path", path)
	case errors.Is(err, unix.ELOOP):
		return fmt.Errorf("%s leads through a symbolic link: give the real path", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("the daemon may not read %s: give its user the right to", path)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// below returns a path relative to top, if it is top or lies in it. Both are clean.
func below(top, path string) (relative string, ok bool) {
	switch {
	case path == top:
		return ".", true
	case top == ".":
		return path, true
	}
	return strings.CutPrefix(path, strings.TrimSuffix(top, "/")+"/")
}

// locate returns the place that a path names, and the devices that lie below it.
// It goes by the names alone, so it cannot hang or call the daemon's own mount.
func locate(trees []Tree, path string) (places []place) {
	path = filepath.Clean(path)
	var nearest place
	for _, tree := range trees {
		for _, top := range tree.Tops {
			if relative, ok := below(top, path); ok && len(top) > len(nearest.top) {
				nearest = place{tree.Device, top, relative}
			} else if _, ok := below(path, top); ok && top != path {
				places = append(places, place{tree.Device, top, "."})
			}
		}
	}
	if nearest.Device != nil {
		places = slices.Insert(places, 0, nearest)
	}
	return outermost(places)
}

// outermost leaves out the places that another one contains.
func outermost(places []place) (kept []place) {
	for _, p := range places {
		if !slices.ContainsFunc(kept, func(other place) bool { return other.contains(p) }) {
			kept = append(slices.DeleteFunc(kept, p.contains), p)
		}
	}
	return kept
}

// locateAll fails unless every path lies on a device.
func (s *Service) locateAll(paths []string) (places []place, err error) {
	if len(paths) == 0 {
		return nil, errors.New("name a file or a folder")
	}
	trees := s.host.Trees()
	for _, path := range paths {
		found := locate(trees, path)
		switch {
		case !filepath.IsAbs(path):
			return nil, fmt.Errorf("%q is not an absolute path: start it with a slash", path)
		case len(found) == 0:
			return nil, errNoDevice(trees, path)
		}
		places = append(places, found...)
	}
	return outermost(places), nil
}

func errNoDevice(trees []Tree, path string) error {
	const mostShown = 6
	var tops []string
	for _, tree := range trees {
		tops = append(tops, tree.Tops[0])
	}
	if len(tops) == 0 {
		return fmt.Errorf("%s is on none of the daemon's devices: `ballast status` lists them", path)
	} else if len(tops) > mostShown {
		tops = append(tops[:mostShown], "another that `ballast status` lists")
	}
	return fmt.Errorf("%s is on none of the daemon's devices: give a path in %s", path, strings.Join(tops, " or "))
}
