//go:build !amd64

package fuse

var legacyPathCalls []int
