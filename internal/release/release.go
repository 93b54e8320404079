// Package release says which build of Ballast this is.
package release

import "runtime/debug"

// version is set by the linker in `make dist`.
var version string

// Version returns the release's number, or else the module's version as the Go
// toolchain recorded it.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
