# Building and testing need Go alone. docs/development.md lists what the other
# targets need.

GO ?= go
export CGO_ENABLED ?= 0
# As the packages are built, so that every target shares one build cache.
export GOFLAGS := $(shell $(GO) env GOFLAGS) -trimpath

.PHONY: build test test-race lint bench generate test-vm test-peers soak dist clean

build:
	$(GO) build -o bin/ballast ./cmd/ballast

test:
	$(GO) test -timeout 20m $(TESTFLAGS) ./...

# The packages that share memory between goroutines. The race detector needs cgo.
test-race:
	CGO_ENABLED=1 $(GO) test -race $(TESTFLAGS) ./cache ./devices ./internal/frontend/... ./internal/volume/... ./internal/daemon ./internal/cluster/member ./internal/cluster/transfer

TAGS = vm,vmguest,soak,manpages
lint:
	test -z "$$(gofmt -l . | tee /dev/stderr)"
	$(GO) mod tidy -diff
	$(GO) build ./...
	$(GO) vet -tags $(TAGS) ./...
	golangci-lint run --build-tags $(TAGS) ./...

BENCH ?= .
bench:
	$(GO) test -p 1 ./internal/test/bench ./internal/volume/tier -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 2h

generate:
	$(GO) generate ./bpf ./internal/steer/pagecache

test-vm:
	$(GO) test -tags vm -count=1 -timeout 30m -v ./internal/test/vm

ROUNDS ?= 28
SEED ?= 1
test-peers:
	$(GO) test -count=1 -timeout 0 -v -run TestPeersAreLinearizable ./internal/test/e2e -peers.rounds $(ROUNDS) -peers.seed $(SEED)

SOAK ?= 10m
soak:
	$(GO) test -tags soak -count=1 -timeout 0 -v -run TestSoak ./internal/test/e2e -soak $(SOAK)

dist:
	packaging/dist.sh

clean:
	rm -rf bin dist
