#!/bin/sh
# Runs gofmt, go vet for Linux and macOS, and golangci-lint, which it installs
# into bin/ if the right version is not at hand.
set -eu
cd "$(dirname "$0")/.."
go=${GO:-go}
version=2.15.0

echo "gofmt"
unformatted=$("$("$go" env GOROOT)/bin/gofmt" -l .)
if [ -n "$unformatted" ]; then
	printf 'Run gofmt -w on:\n%s\n' "$unformatted" >&2
	exit 1
fi

for os in linux darwin; do
	echo "go build and go vet, for $os"
	GOOS=$os "$go" build ./...
	GOOS=$os "$go" vet ./...
done

find_linter() {
	for linter in bin/golangci-lint golangci-lint "$("$go" env GOPATH)/bin/golangci-lint"; do
		case $("$linter" version 2>/dev/null) in
		*"version $version "*) return 0 ;;
		esac
	done
	return 1
}

if ! find_linter; then
	echo "Installing golangci-lint $version into bin/"
	# "go install" with a version keeps the linter's modules out of go.mod. A
	# linter cannot read code for a Go newer than the one that built it, and
	# outside the module, go would not pick ours by itself.
	GOBIN=$PWD/bin GOTOOLCHAIN=$("$go" env GOVERSION | cut -d' ' -f1)+auto \
		"$go" install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$version"
	linter=bin/golangci-lint
fi
echo "golangci-lint"
linter=$(command -v "$linter")
case $linter in /*) ;; *) linter=$PWD/$linter ;; esac
"$linter" run --allow-parallel-runners ./...
(cd deploy/test && "$go" vet ./... && "$linter" run --allow-parallel-runners ./...)
