// Package wire is the peer protocol: its messages, their checksums, and their
// conversion to and from package coop's. Generating the messages again from
// peer.proto takes protoc, protoc-gen-go and protoc-gen-go-grpc on PATH.
package wire

//go:generate protoc --go_out=. --go_opt=paths=source_relative --go-grpc_out=. --go-grpc_opt=paths=source_relative peer.proto
