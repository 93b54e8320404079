package nbd

import "path/filepath"

// Identity is equal for URIs that spell one export in different ways.
func (u *URI) Identity() (network, address, export string) {
	address = u.address
	if u.network == "unix" {
		if resolved, err := filepath.EvalSymlinks(address); err == nil {
			address, _ = filepath.Abs(resolved) // it fails only without a working directory
		}
	}
	return u.network, address, u.export
}
