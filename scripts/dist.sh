#!/bin/sh
# Builds the release archives and their checksums into dist/.
set -eu
cd "$(dirname "$0")/.."
version=$1
rm -rf dist
for platform in ${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}; do
	name=aofproxy_${version}_${platform%/*}_${platform#*/}
	mkdir -p "dist/$name"
	CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} \
		"${GO:-go}" build -trimpath -ldflags "-s -w -X main.version=$version" -o "dist/$name/aofproxy" ./cmd/aofproxy
	cp -R README.md docs configs/aofproxy.yaml deploy/systemd/aofproxy.service "dist/$name/"
	tar -C dist -czf "dist/$name.tar.gz" "$name"
	rm -r "dist/${name:?}"
done
cd dist
if command -v sha256sum >/dev/null; then sha256sum -- *.tar.gz; else shasum -a 256 -- *.tar.gz; fi >SHA256SUMS
cat SHA256SUMS
