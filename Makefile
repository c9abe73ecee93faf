# make run ARGS="--appendfsync always"   build, then serve
# make test ARGS="-run Crash"            all tests; REDIS_SERVER picks the server, PKGS the packages
# make test RACE=-race                   the same under the race detector, as in CI; it needs a C compiler
# make crash KILLS=1000 SEED=1           random kill -9 under load, with the histories checked
# make fuzz FUZZTIME=2m                  every fuzz target in turn, each for that long
# make bench ARGS="-parts throughput"    beside Redis and twemproxy; see docs/performance.md
# make build                             bin/aofproxy
# make dist                              release archives and checksums, in dist/
# make test-deploy                       the chart, the image and the monitoring; see docs/kubernetes.md
# make lint                              gofmt, go vet and golangci-lint

GO      ?= go
PKGS    ?= ./...
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)

KILLS    ?= 1000
SEED     ?= 1
FUZZTIME ?= 2m

.PHONY: bench dist test-deploy build run test crash fuzz lint redis clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags "-X main.version=$(VERSION)" -o bin/aofproxy ./cmd/aofproxy

run: redis build
	exec bin/aofproxy serve $(ARGS)

# Never from the cache: Go cannot see that a test depends on the server, or on
# the binary that test/ builds.
test:
	@server=$$(scripts/ensure-redis.sh "$$REDIS_SERVER") && set -x && \
		REDIS_SERVER=$$server $(GO) test $(RACE) -count=1 -timeout 20m $(PKGS) $(ARGS)

crash:
	@server=$$(scripts/ensure-redis.sh "$$REDIS_SERVER") && set -x && \
		REDIS_SERVER=$$server CHAOS_KILLS=$(KILLS) CHAOS_SEED=$(SEED) \
		$(GO) test -count=1 -timeout 0 -parallel 3 -v -run '^TestChaos$$' ./test $(ARGS)

# Go fuzzes one target at a time.
fuzz:
	@set -e; server=$$(scripts/ensure-redis.sh "$$REDIS_SERVER"); packages=$$($(GO) list $(PKGS)); \
	for package in $$packages; do \
		listed=$$($(GO) test -list '^Fuzz' $$package) || { echo "$$listed"; exit 1; }; \
		for target in $$(echo "$$listed" | grep '^Fuzz'); do \
			echo "$$package $$target"; \
			REDIS_SERVER=$$server $(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package $(ARGS); \
		done; \
	done

bench: build
	@server=$$(scripts/ensure-redis.sh "$$REDIS_SERVER") && $(GO) run ./bench -redis "$$server" $(ARGS)

test-deploy: redis
	$(GO) -C deploy/test test -count=1 -timeout 30m ./... $(ARGS)

dist:
	GO="$(GO)" scripts/dist.sh $(VERSION)

lint:
	@GO="$(GO)" scripts/lint.sh

redis:
	@scripts/ensure-redis.sh >/dev/null

clean:
	rm -rf bin dist
