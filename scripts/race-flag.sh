#!/bin/sh
# Prints -race if this machine can build with the race detector.
set -u
go=${GO:-go}

# A compiler on PATH proves nothing: it may lack the C library's headers, or be
# macOS's stub for one that is not installed.
if [ "$("$go" env CGO_ENABLED)" = 1 ] && "$go" build -race runtime/race runtime/cgo >/dev/null 2>&1; then
	echo -race
else
	echo "No working C compiler: testing without the race detector." >&2
fi
