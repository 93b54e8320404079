// Package steer is `ballast steer`: it makes the kernel's own page cache follow
// the storage-aware policy, with nothing in the data path.
//
// Events from package pagecache drive a model, which runs cache/policy on
// extents of sixteen pages with one partition for each file system. The
// policy's victims wait in a list. When memory runs short, and only then, the
// victims of fast devices are dropped with POSIX_FADV_DONTNEED, a little before
// the kernel would have to evict something. So the kernel has no reason to
// evict the pages of slow devices.
//
// Dropping is the only lever. Locking the pages worth keeping would be more
// exact, but a locked page can push a cgroup out of memory faster than a daemon
// can let go, and its mapping keeps a mount busy, keeps a deleted file's space,
// and denies leases. A daemon that holds nothing can be late, stopped or killed,
// and the kernel simply evicts as it always did.
//
// The daemon reads files only when told to: for warm, for a pin, and for the state
// that --state has saved. Each file is open only while it is read.
package steer
