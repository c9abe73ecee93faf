# Makes one cluster of the pods $NAME-shardS-N, through their proxies, with the client
# named by $1. Each round reads every node's view and takes the steps that
# form-cluster.awk finds missing, so a run can end anywhere and be repeated.
set -euf
client=$1
if [ -e /etc/aofproxy/auth/password ]; then
	REDISCLI_AUTH=$(cat /etc/aofproxy/auth/password)
	export REDISCLI_AUTH="${REDISCLI_AUTH%"$(printf '\r')"}"
fi

ask() { timeout 5 "$client" -p 6379 -h "$@" 2>&1 </dev/null | tr -d '\r'; }

survey() {
	for shard in $(seq 0 $((SHARDS - 1))); do
		for ordinal in $(seq 0 "$REPLICAS"); do
			pod=$NAME-shard$shard-$ordinal
			ip=$(getent hosts "$pod.$NAMESPACE.svc" | awk '{ print $1; exit }')
			echo "pod $pod $shard $ip"
			if [ -z "$ip" ]; then
				echo "its Service is not in DNS"
				continue
			fi
			view=$(ask "$ip" CLUSTER NODES)
			printf '%s\n' "$view"
			case $view in *myself*)
				echo "keys $(ask "$ip" DBSIZE)"
				ask "$ip" CLUSTER INFO
				ask "$ip" INFO replication
				;;
			esac
		done
	done
}

# Prints what it did and what it waits for: nothing, once the cluster is whole.
round() {
	plan=$(survey | awk -v shards="$SHARDS" -f /etc/aofproxy/config/form-cluster.awk)
	printf '%s\n' "$plan" | while read -r step pod ip arguments; do
		case $step in
		wait) echo "$pod $ip $arguments" ;;
		admit)
			reply=$(ask "$ip" ACL SETUSER replica on)
			[ "$reply" = OK ] || echo "$pod cannot be opened to replicas yet: $reply"
			;;
		ADDSLOTS) echo "$pod: CLUSTER ADDSLOTS ${arguments% *}-${arguments#* }: $(ask "$ip" CLUSTER ADDSLOTS $(seq $arguments))" ;;
		*) echo "$pod: CLUSTER $step $arguments: $(ask "$ip" CLUSTER "$step" $arguments)" ;;
		esac
	done
}

deadline=$(($(date +%s) + PATIENCE))
last=
while :; do
	report=$(round)
	[ -n "$report" ] || break
	if [ "$(date +%s)" -ge "$deadline" ]; then
		printf 'The cluster is not whole after %s seconds:\n%s\n' "$PATIENCE" "$report"
		exit 1
	fi
	[ "$report" = "$last" ] || printf '%s\n' "$report"
	last=$report
	sleep 1
done
echo "The cluster is whole."
