# Only the race detector and DuckDB need cgo. All else shares one set of
# compiled packages, which matters on a machine with an empty build cache.
export CGO_ENABLED := 0

GOBIN := $(or $(shell go env GOBIN),$(shell go env GOPATH)/bin)
export PATH := $(GOBIN):$(PATH)

GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
VERSITYGW     := github.com/versity/versitygw/cmd/versitygw@v1.8.0
GENERATORS    := github.com/bufbuild/buf/cmd/buf@v1.75.0 \
                 google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12 \
                 connectrpc.com/connect/cmd/protoc-gen-connect-go@v1.21.1

TEST_DEBS  := bsdutils e2fsprogs fio fuse3 g++ gcc git liblmdb-dev libsqlite3-dev lmdb-utils mount \
              qemu-utils rsync sqlcipher sqlite3 strace systemd util-linux-extra
BENCH_DEBS := e2fsprogs fuse3 gcc libsqlite3-dev mount rclone s3backer sqlite3

PACKAGES = $(shell go list ./... | grep -v '^graft/integration')

SOAK_TIME  ?= 10m
FUZZ_TIME  ?= 30s
BENCH_ARGS ?=

.PHONY: build quick test test-packages test-integration test-debs test-tools lint lint-tools generate long soak fuzz bench clean

build:
	go build -o bin/graft ./cmd/graft

# The loop for everyday work. It needs no root, no FUSE and no tool but Go: -short
# leaves out the few package tests that do.
quick:
	go vet ./...
	go test -short $(PACKAGES)

test: test-packages test-integration

test-packages: test-debs test-tools
	CGO_ENABLED=1 go test -race -timeout 10m $(PACKAGES)

# The test cache cannot see that the binary under test has changed. Many of
# these tests wait more than they work, so more of them run than there are cores.
test-integration: test-debs test-tools package-tools
	go test -count=1 -parallel 4 -timeout 20m ./integration/...

test-debs:
	@.ci/need-debs $(TEST_DEBS)

test-tools:
	@.ci/need-tools $(VERSITYGW)

lint: lint-tools
	go vet ./...
	golangci-lint run --allow-serial-runners ./...
	cd integration/programs/duckdb && CGO_ENABLED=1 golangci-lint run --allow-serial-runners ./...

lint-tools:
	@.ci/need-tools $(GOLANGCI_LINT)

generate:
	@.ci/need-tools $(GENERATORS)
	buf generate

# The same tests at their full sizes.
long: test-debs test-tools package-tools
	GRAFT_LONG=1 go test -count=1 -p 1 -timeout 4h ./...

# The two simulations and the twin test, on new seeds, for SOAK_TIME each.
soak: test-debs
	GRAFT_SOAK=$(SOAK_TIME) go test -count=1 -p 1 -timeout 0 -v -run 'Simulation|Twin' ./replica/... ./fusefs/... ./integration/twin

# Each fuzz target in turn, for FUZZ_TIME. By default Go stops for up to a minute
# to shorten each input that reaches new code.
fuzz:
	@set -e; grep -ro --include='*_test.go' '^func Fuzz[A-Za-z0-9]*' . | while IFS=': ' read -r file _ target; do \
		echo "$$target"; \
		go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZ_TIME) -fuzzminimizetime 1000x "$$(dirname "$$file")"; \
	done

bench: build test-tools
	@.ci/need-debs $(BENCH_DEBS)
	go run ./integration/bench --graft bin/graft $(BENCH_ARGS)

clean:
	rm -rf bin dist

NFPM     := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
PREFIX   ?= /usr/local
DIST     ?= dist
DEMO_DIR ?= $(HOME)/graft-demo
VERSION  ?= $(or $(patsubst v%,%,$(shell git describe --tags --match 'v[0-9]*' 2>/dev/null)),0.1.0-dev)

.PHONY: demo install package package-tools cross

demo: build
	@.ci/need-debs fuse3 sqlite3
	mountpoint -q "$(DEMO_DIR)" || bin/graft mount --create demo "$(DEMO_DIR)"
	@bin/graft status
	@echo "Try: sqlite3 $(DEMO_DIR)/data; end with: bin/graft unmount demo"

install:
	packaging/stage "$(DESTDIR)$(PREFIX)" "$(PREFIX)" "$(VERSION)"

package: package-tools
	packaging/package "$(DIST)" "$(VERSION)"

package-tools:
	@GOOS= GOARCH= .ci/need-tools $(NFPM)

# Every other target that is supported still builds.
cross:
	GOOS=linux GOARCH=arm64 go build -o bin/graft-linux-arm64 ./cmd/graft
	GOOS=darwin GOARCH=arm64 go build -o bin/graft-darwin-arm64 ./cmd/graft

# Servers under 500 writers, with the figures of docs/server.md.
.PHONY: scale
scale: test-tools
	GRAFT_LONG=1 go test -count=1 -v -run TestScale ./integration/service
