# Runs the server named by $1 as the cluster node of the pod $POD. Its settings come
# on standard input, so that the password is on no command line.
#
# The node's address is that of the pod's own Service, which outlives the pod. Redis
# reaches its peers only by the IPs in nodes.conf, and a pod's own IP would not do:
# once all have changed no node finds another, and a replica would sync from
# whichever pod has its master's old one.
set -eu
mkdir -p /volume/_node
cd /volume/_node
# What an interrupted sync left. The server would load it in place of the log.
rm -f dump.rdb temp-*.rdb

resolve() { getent hosts "$1.$NAMESPACE.svc" | awk '{ print $1; exit }'; }
until ip=$(resolve "$POD") && [ -n "$ip" ]; do
	echo "waiting for DNS to know the Service $POD.$NAMESPACE.svc" >&2
	sleep 2
done

# Services that were made anew, as by a reinstall, have other IPs. Each line names its
# node's Service: ID IP:PORT@BUS,HOSTNAME[,...] FLAGS ...
replication=off
if [ -s nodes.conf ]; then
	while read -r id address flags rest; do
		case $address in *@*,[a-z]*)
			names=${address#*,}
			now=$(resolve "${names%%[.,]*}")
			if [ -n "$now" ]; then
				address=$now:6379@16379,$names
				case $flags in *,noaddr*) flags=${flags%,noaddr*}${flags#*,noaddr} ;; esac
			fi
			;;
		esac
		# A node on a new volume has the address of the one that it replaces, whose replicas
		# it would wipe. It serves no replica until form-cluster.sh has let it join.
		case $id,$flags in vars,* | *myself*) ;; *) replication=on ;; esac
		printf '%s\n' "$id $address $flags $rest"
	done <nodes.conf >nodes.conf.new
	sync nodes.conf.new
	mv nodes.conf.new nodes.conf
fi

login=nopass
password=none
if [ -e /etc/aofproxy/auth/password ]; then
	password=$(cat /etc/aofproxy/auth/password)
	password=${password%"$(printf '\r')"}
	login="#$(printf %s "$password" | sha256sum | cut -d' ' -f1)"
fi
escaped=$(printf %s "$password" | od -An -v -tx1 | tr -d ' \n' | sed 's/../\\x&/g')
exec "$1" - <<CONF
$(cat /etc/aofproxy/config/redis.conf)
cluster-announce-ip $ip
cluster-announce-hostname $POD.$NAMESPACE.svc
replica-announce-ip $ip
user default on $login ~* &* +@all
user replica $replication $login ~* &* +@all
masteruser replica
masterauth "$escaped"
CONF
