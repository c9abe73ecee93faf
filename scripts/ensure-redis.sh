#!/bin/sh
# Usage: ensure-redis.sh [SERVER]
#
# Prints the path of SERVER, or of the server that aofproxy would supervise. With
# neither on PATH it installs Redis first. All else goes to standard error.
set -eu

say() { echo "$*" >&2; }
die() { say "$*"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }
find_server() { command -v redis-server || command -v valkey-server; }

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_with_apt() {
	[ "$(id -u)" = 0 ] || have sudo || die "Redis is missing, and so is sudo. As root, run: apt-get install redis-server"
	say "Redis is missing. Installing it with: apt-get install redis-server"
	# One broken source should not stop an install that the others can serve.
	as_root apt-get update -qq || say "apt-get update failed; trying with the lists at hand."
	# The package can be there with its binary off PATH. Its service is then the user's.
	was_installed=$(dpkg-query -W -f '${db:Status-Status}' redis-server 2>/dev/null || true)
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends redis-server
	[ "$was_installed" != installed ] || return 0

	say "Turning off the system service that the package adds: aofproxy starts its own server."
	if [ -d /run/systemd/system ]; then
		as_root systemctl disable --now redis-server
	else
		as_root /etc/init.d/redis-server stop && as_root env PATH="$PATH:/usr/sbin:/sbin" update-rc.d redis-server disable
	fi || say "That failed. The service does no harm, but may be running on port 6379."
}

install_with_brew() {
	say "Redis is missing. Installing it with: brew install redis"
	brew install redis
}

if [ -n "${1:-}" ]; then
	server=$(command -v "$1") || die "REDIS_SERVER is $1, which is not a program."
elif ! server=$(find_server); then
	if have apt-get; then
		install_with_apt >&2
	elif have brew; then
		install_with_brew >&2
	else
		die "Redis is missing, and there is neither apt nor Homebrew. Put redis-server (7.0 or later) or valkey-server on PATH."
	fi
	server=$(find_server) || die "Redis is installed, but redis-server is not on PATH."
fi

major=$("$server" --version | sed -n 's/.* v=\([0-9][0-9]*\)\..*/\1/p')
if [ -n "$major" ] && [ "$major" -lt 7 ]; then
	say "Warning: $server is Redis $major, and aofproxy needs Redis 7.0 or later, or Valkey. Put a newer one first on PATH."
fi

# Tests run in their own folders, where a relative path would mean nothing.
case $server in
/*) echo "$server" ;;
*) echo "$PWD/$server" ;;
esac
