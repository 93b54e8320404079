// Package wire is the peer protocol, generated from peer.proto. Generating it
// again takes protoc, protoc-gen-go and protoc-gen-go-grpc on PATH.
package wire

//go:generate protoc --go_out=. --go_opt=paths=source_relative --go-grpc_out=. --go-grpc_opt=paths=source_relative peer.proto
