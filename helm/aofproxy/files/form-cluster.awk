# Reads form-cluster.sh's survey, and prints the steps that are missing, as
# "STEP POD IP ARGUMENTS" or "wait REASON". No step takes a slot or a key from a node.

$1 == "pod" { n++; name[n] = $2; shard[n] = $3; ip[n] = $4; named[$2] = n; next }
$1 == "keys" { empty[n] = ($2 == "0"); next }
/^cluster_state:ok$/ { ok[n] = 1; next }
/^cluster_slots_assigned:16384$/ { covered[n] = 1; next }
/^master_link_status:up$/ { linked[n] = 1; next }

# CLUSTER NODES: ID IP:PORT@BUS,HOSTNAME FLAGS MASTER PING PONG EPOCH LINK SLOTS...
length($1) == 40 && $2 ~ /@/ {
	if ($3 ~ /handshake/) next
	view[n, $1] = $4
	peers[n]++
	if (split($2, address, ",") > 1 && split(address[2], labels, ".")) home[$1] = labels[1]
	# A new node never hears of a dead one's slots, so any node's word counts.
	for (i = 9; i <= NF; i++) {
		owner[$1] = 1
		if ($i !~ /^\[/) taken[$i] = 1
	}
	if ($3 ~ /myself/) {
		id[n] = $1; pod[$1] = n; master[n] = $4; slots[n] = (NF > 8)
		followed[$4] = 1
		announced[n] = $2
		sub(/:[0-9]+@.*/, "", announced[n])
	}
	next
}

NF && !(n in said) { said[n] = $0 }

function step(what, p, arguments) { print what, name[p], ip[p], arguments; busy = 1 }
function hold(reason) { print "wait", reason; busy = 1 }

function unassigned(from, to,    range, ends, count) {
	for (range in taken) {
		count = split(range, ends, "-")
		if (ends[1] + 0 <= to && ends[count] + 0 >= from) return 0
	}
	return 1
}

# The master that a shard has, or else the pod that should be: one whose log has data, if any.
function leader(s,    p, rank, best, found) {
	for (p = 1; p <= n; p++) {
		if (shard[p] != s || master[p] != "-") continue
		rank = slots[p] ? 4 : (id[p] in followed) ? 3 : !empty[p] ? 2 : 1
		if (rank > best) { best = rank; found = p }
	}
	return found
}

END {
	for (p = 1; p <= n; p++)
		if (!(p in id)) hold(name[p] " does not answer: " ((p in said) ? said[p] : "no reply"))
		else if (announced[p] != ip[p]) hold(name[p] " announces " announced[p] ", but its Service has " ip[p] ": delete the pod")
	if (busy) exit

	# A pod that lost its volume has a new ID. It stays out until nothing depends on the old one.
	for (old in home) {
		if ((old in pod) || !(home[old] in named)) continue
		if ((old in owner) || (old in followed)) {
			stuck[shard[named[home[old]]]] = 1
			hold(home[old] " has lost its volume, and its old node " old " still has slots or replicas: see \"A lost volume\" in docs/kubernetes.md")
		} else
			for (p = 1; p <= n; p++) if ((p, old) in view) step("FORGET", p, old)
	}

	for (p = 1; p <= n; p++) {
		if (shard[p] in stuck) continue
		print "admit", name[p], ip[p]
		if (!hub || peers[p] > peers[hub]) hub = p
	}

	for (s = 0; s < shards; s++) {
		if (s in stuck) continue
		first = leader(s)
		from = int(s * 16384 / shards)
		to = int((s + 1) * 16384 / shards) - 1
		if (first && !slots[first] && unassigned(from, to)) step("ADDSLOTS", first, from " " to)
		for (p = 1; p <= n; p++) {
			if (shard[p] != s) continue
			if (!((p, id[hub]) in view) || !((hub, id[p]) in view)) step("MEET", p, ip[hub] " 6379 16379")
			if (p == first || master[p] != "-" || (id[p] in owner) || (id[p] in followed)) continue
			if (!empty[p]) hold(name[p] " is loading or has keys, so it is not made a replica")
			else if ((p, id[first]) in view) step("REPLICATE", p, id[first])
			else hold(name[p] " has yet to hear of " name[first])
		}
	}
	if (busy) exit

	for (p = 1; p <= n; p++) {
		for (q = 1; q <= n; q++) if (!((p, id[q]) in view) || view[p, id[q]] != master[q]) break
		if (q <= n) hold(name[p] " has yet to hear of the role of " name[q])
		else if (!covered[p]) hold(name[p] " sees slots without a master; if that lasts, run redis-cli --cluster fix")
		else if (!ok[p]) hold(name[p] " sees the cluster as down")
		else if (master[p] != "-" && !linked[p]) hold(name[p] " has yet to sync from its master")
	}
}
