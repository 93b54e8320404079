package dir

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestEveryKindOfChangeIsAnnouncedOnce(t *testing.T) {
	for name, change := range map[string]func(*fixture, *Handle) error{
		"write": func(_ *fixture, h *Handle) error {
			_, err := h.WriteAt([]byte("b"), 0)
			return err
		},
		"passthrough": func(_ *fixture, h *Handle) error {
			h.Bypass(true)
			return nil
		},
		"chmod": func(f *fixture, h *Handle) error {
			return h.Control(func(fd int) error { return f.Change(fd, func() error { return unix.Fchmod(fd, 0o640) }) })
		},
	} {
		var told []Version
		f := newFixture(t, Options{
			OnVersion:    func(Contents) func() { return func() {} },
			BeforeChange: func(c Contents) { told = append(told, c.Version) },
		})
		f.put("a", 'a', page)
		old, h := f.version("a"), f.open("a", unix.O_RDWR)
		must(t, change(f, h), change(f, h))
		if h.Close(); len(told) != 1 || told[0] != old {
			t.Errorf("%s announced %v, want %v", name, told, old)
		}
	}
}
