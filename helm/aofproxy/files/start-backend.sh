# Runs the server named by $1, without persistence and without a TCP port. Its
# settings come on standard input and the password as a hash, so that it is on no
# command line and needs no quoting.
set -eu
login=nopass
if [ -e /etc/aofproxy/auth/password ]; then
	password=$(cat /etc/aofproxy/auth/password)
	password=${password%"$(printf '\r')"}
	login="#$(printf %s "$password" | sha256sum | cut -d' ' -f1)"
fi
exec "$1" - <<CONF
$(cat /etc/aofproxy/config/redis.conf)
user default on $login ~* &* +@all
CONF
