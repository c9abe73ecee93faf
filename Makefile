# make run ARGS="--appendfsync always"   build, then serve
# make test ARGS="-run Crash"            all tests; REDIS_SERVER picks the server, PKGS the packages
# make build                             bin/aofproxy
# make lint                              gofmt, go vet and golangci-lint

GO      ?= go
PKGS    ?= ./...
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)

# The race detector needs cgo, and so a C compiler. RACE= turns it off.
RACE ?= $(shell GO="$(GO)" scripts/race-flag.sh)

.PHONY: build run test lint redis clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags "-X main.version=$(VERSION)" -o bin/aofproxy ./cmd/aofproxy

run: redis build
	exec bin/aofproxy serve $(ARGS)

# Never from the cache: Go cannot see that a test depends on the server, or on
# the binary that test/ builds.
test:
	@server=$$(scripts/ensure-redis.sh "$$REDIS_SERVER") && set -x && \
		REDIS_SERVER=$$server $(GO) test $(RACE) -count=1 -timeout 20m $(PKGS) $(ARGS)

lint:
	@GO="$(GO)" scripts/lint.sh

redis:
	@scripts/ensure-redis.sh >/dev/null

clean:
	rm -rf bin
