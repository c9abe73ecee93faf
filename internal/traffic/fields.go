package traffic

import "strconv"

// timedKey is the kind of the hashes whose fields get TTLs. No command moves one:
// Redis 7.4.1 goes on to use the freed name of such a hash if it had no TTL left
// at that time, and crashes.
const timedKey = "timed"

func (g *Generator) fieldCommand() words {
	key := g.keyOf(timedKey)
	if g.oneIn(2) {
		return g.hashWrite(key)
	}
	fields := g.members(alone)
	list := words{"FIELDS", strconv.Itoa(len(fields))}.and(fields...)
	unit, time := g.expiry()
	if g.oneIn(20) {
		time = g.pick("0", "0", "-5")
	}
	switch g.rng.IntN(12) {
	case 0:
		return words{expireVerbs[unit], key, time}
	case 1, 2, 3:
		return words{"HPERSIST", key}.and(list...)
	}
	return words{"H" + expireVerbs[unit], key, time}.and(g.maybe("NX", "XX", "GT", "lt")...).and(list...)
}
