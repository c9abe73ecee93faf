package traffic

import "strconv"

var expireVerbs = map[string]string{"EX": "EXPIRE", "PX": "PEXPIRE", "EXAT": "EXPIREAT", "PXAT": "PEXPIREAT"}

func (g *Generator) keyCommand() words {
	kind := g.anyKind()
	switch g.rng.IntN(12) {
	case 0:
		return words{g.pick("DEL", "UNLINK"), g.keyOf(g.pick(kind, kind, lexKey, wholeKey))}.and(g.keys(g.anyKind(), g.rng.IntN(3))...)
	case 1, 2:
		return words{g.pick("RENAME", "RENAMENX")}.and(g.keys(kind, 2)...)
	case 3, 4:
		return words{"COPY"}.and(g.keys(kind, 2)...).and(g.maybe("DB " + g.database())...).and(g.maybe("REPLACE")...)
	case 5:
		return words{"MOVE", g.key(kind), g.database()}
	case 6:
		return words{"PERSIST", g.key(kind)}
	case 7:
		return g.databaseCommand(kind)
	}
	unit, time := g.expiry()
	if g.oneIn(20) {
		time = g.pick("0", "-5")
	}
	return words{expireVerbs[unit], g.key(kind), time}.and(g.maybe("NX", "XX", "GT", "LT", "XX GT", "lt xx")...)
}

// databaseCommand seldom flushes, so that collections have time to grow.
func (g *Generator) databaseCommand(kind string) words {
	switch {
	case g.oneIn(25):
		return words{g.pick("FLUSHDB", "FLUSHDB", "FLUSHALL")}.and(g.maybe("SYNC", "ASYNC")...)
	case g.oneIn(3):
		return words{"SWAPDB", g.database(), g.database()}
	}
	return words{"DEL", g.key(kind)}
}

func (g *Generator) stringCommand() words {
	key, number := g.key(stringKey), g.key(numberKey)
	unit, time := g.expiry()
	switch g.rng.IntN(16) {
	case 0, 1:
		return words{"SET", key, g.value()}
	case 2, 3, 4:
		return words{"SET", key, g.value()}.and(g.maybe("NX", "XX")...).and(g.maybe("GET")...).and(g.maybe("KEEPTTL", unit+" "+time)...)
	case 5:
		if unit == "PX" {
			return words{"PSETEX", key, time, g.value()}
		}
		return words{"SETEX", key, "20000", g.value()}
	case 6:
		return words{g.pick("SETNX", "GETSET"), key, g.value()}
	case 7:
		return words{"GETDEL", g.pick(key, number)}
	case 8:
		return words{"GETEX", g.pick(key, number)}.and(g.maybe("PERSIST", unit+" "+time, unit+" "+time)...)
	case 9:
		command := words{g.pick("MSET", "MSETNX"), number, g.integer()}
		for range g.rng.IntN(3) {
			command = command.and(g.key(stringKey), g.value())
		}
		return command
	case 10:
		return words{"APPEND", key, g.value()}
	case 11:
		return words{"SETRANGE", key, g.pick("0", "0", "1", "5", "510", "32766", "70000"), g.value()}
	case 12:
		return words{g.pick("INCR", "DECR"), number}
	case 13, 14:
		return words{g.pick("INCRBY", "DECRBY"), number, g.integer()}
	}
	return words{"INCRBYFLOAT", number, g.float()}
}

func (g *Generator) hashCommand() words {
	if g.options.FieldTTLs && !g.oneIn(3) {
		return g.fieldCommand()
	}
	return g.hashWrite(g.key(hashKey))
}

func (g *Generator) hashWrite(key string) words {
	switch g.rng.IntN(8) {
	case 0, 1, 2:
		return words{g.pick("HSET", "HSET", "HMSET"), key}.and(g.members(func(f string) words { return words{f, g.value()} })...)
	case 3:
		return words{"HSETNX", key, g.member(), g.value()}
	case 4:
		return words{"HINCRBY", key, g.member(), g.integer()}
	case 5:
		return words{"HINCRBYFLOAT", key, g.member(), g.float()}
	}
	return words{"HDEL", key}.and(g.members(alone)...)
}

func (g *Generator) multiPop(verb, kind, end string) words {
	n := 1 + g.rng.IntN(3)
	return words{verb, strconv.Itoa(n)}.and(g.keys(kind, n)...).and(end).and(g.maybe("COUNT " + g.count())...)
}

func (g *Generator) listCommand() words {
	key := g.key(listKey)
	side := func() string { return g.pick("LEFT", "RIGHT", "left") }
	switch g.rng.IntN(13) {
	case 0, 1, 2:
		return words{g.pick("LPUSH", "RPUSH"), key}.and(g.members(alone)...)
	case 3:
		return words{g.pick("LPUSHX", "RPUSHX"), key}.and(g.members(alone)...)
	case 4, 5:
		return words{g.pick("LPOP", "RPOP"), key}.and(g.maybe(g.count())...)
	case 6:
		return g.multiPop("LMPOP", listKey, side())
	case 7:
		return words{"LMOVE", key, g.key(listKey), side(), side()}
	case 8:
		return words{"RPOPLPUSH", key, g.key(listKey)}
	case 9:
		return words{"LINSERT", key, g.pick("BEFORE", "AFTER"), g.member(), g.value()}
	case 10:
		return words{"LSET", key, g.index(), g.value()}
	case 11:
		return words{"LREM", key, g.index(), g.member()}
	}
	if g.oneIn(4) {
		return words{"LTRIM", key, g.index(), g.index()}
	}
	return words{"LTRIM", key, g.between(0, 2), g.between(-3, -1)}
}

func (g *Generator) setCommand() words {
	key := g.key(setKey)
	switch g.rng.IntN(8) {
	case 0, 1, 2, 3:
		return words{"SADD", key}.and(g.members(alone)...)
	case 4:
		return words{"SREM", key}.and(g.members(alone)...)
	case 5:
		return words{"SPOP", key}.and(g.maybe(g.count())...)
	case 6:
		return words{"SMOVE", key, g.key(setKey), g.member()}
	}
	return words{g.pick("SUNIONSTORE", "SINTERSTORE", "SDIFFSTORE"), key}.and(g.keys(setKey, 1+g.rng.IntN(3))...)
}

func (g *Generator) scoreBound() string { return g.pick("", "", "(") + g.score() }

func (g *Generator) lexBound() string {
	if g.oneIn(4) {
		return g.pick("-", "+")
	}
	return g.pick("[", "(") + g.member()
}

func (g *Generator) zsetCommand() words {
	key := g.key(zsetKey)
	scoredBy := func(score func() string) words {
		return g.members(func(m string) words { return words{score(), m} })
	}
	conditions := g.maybe("NX", "XX", "GT", "LT", "XX GT", "LT XX")
	switch g.rng.IntN(16) {
	case 0, 1, 2, 3, 4:
		return words{"ZADD", key}.and(conditions...).and(g.maybe("CH")...).and(scoredBy(g.score)...)
	case 5:
		return words{"ZADD", key, "INCR"}.and(conditions...).and(g.score(), g.member())
	case 6:
		return words{"ZINCRBY", key, g.score(), g.member()}
	case 7:
		return words{"ZADD", g.keyOf(lexKey)}.and(scoredBy(func() string { return "0" })...)
	case 8:
		return words{"ZADD", g.keyOf(wholeKey)}.and(scoredBy(func() string { return g.between(1, 9) })...)
	case 9, 10:
		return words{"ZREM", key}.and(g.members(alone)...)
	case 11:
		return words{g.pick("ZPOPMIN", "ZPOPMAX"), key}.and(g.maybe(g.count())...)
	case 12:
		return g.multiPop("ZMPOP", zsetKey, g.pick("MIN", "MAX"))
	case 13:
		return words{"ZREMRANGEBYRANK", key, g.index(), g.index()}
	case 14:
		return words{"ZREMRANGEBYSCORE", key, g.scoreBound(), g.scoreBound()}
	}
	return words{"ZREMRANGEBYLEX", g.keyOf(lexKey), g.lexBound(), g.lexBound()}
}

// zsetStoreCommand stays clear of the results on which servers may differ: a score
// of -0, a rounded product in an intersection, a rounded sum of three terms.
func (g *Generator) zsetStoreCommand() words {
	target := g.key(zsetKey)
	limit := g.maybe("LIMIT " + g.between(0, 3) + " " + g.pick("-1", "0", "2", "100"))
	switch g.rng.IntN(8) {
	case 0:
		return words{"ZRANGESTORE", target, g.key(zsetKey), g.index(), g.index()}.and(g.maybe("REV")...)
	case 1:
		return words{"ZRANGESTORE", target, g.key(zsetKey), g.scoreBound(), g.scoreBound(), "BYSCORE"}.and(g.maybe("REV")...).and(limit...)
	case 2:
		return words{"ZRANGESTORE", target, g.keyOf(lexKey), g.lexBound(), g.lexBound(), "BYLEX"}.and(g.maybe("REV")...).and(limit...)
	}
	n, whole := 1+g.rng.IntN(4), g.oneIn(2)
	var sources, weights words
	for range n {
		if whole {
			sources, weights = sources.and(g.keyOf(wholeKey)), weights.and(g.pick("-1", "0", "0.25", "3"))
		} else {
			sources, weights = sources.and(g.key(g.pick(zsetKey, zsetKey, setKey))), weights.and(g.pick("0.5", "1", "2"))
		}
	}
	command := words{g.pick("ZUNIONSTORE", "ZUNIONSTORE", "ZINTERSTORE", "ZDIFFSTORE"), target, strconv.Itoa(n)}.and(sources...)
	if command[0] == "ZDIFFSTORE" {
		return command
	}
	if g.oneIn(2) {
		command = command.and("WEIGHTS").and(weights...)
	}
	if n > 2 && !whole {
		return command.and("AGGREGATE", g.pick("MIN", "MAX"))
	}
	return command.and(g.maybe("AGGREGATE SUM", "AGGREGATE MIN", "aggregate max")...)
}

// otherCommand gives a read, or a write that is refused whatever the data.
func (g *Generator) otherCommand() words {
	all := [...]words{
		{"GET", g.key(stringKey)},
		{"MGET", g.key(stringKey), g.key(numberKey)},
		{"EXISTS", g.key(g.anyKind())},
		{"TYPE", g.key(g.anyKind())},
		{"HGET", g.key(hashKey), g.member()},
		{"LRANGE", g.key(listKey), "0", "9"},
		{"SCARD", g.key(setKey)},
		{"ZRANGE", g.key(zsetKey), "0", "9", "WITHSCORES"},
		{"SET", g.key(stringKey), "v", g.pick("EX", "PX", "NX"), g.pick("0", "soon", "XX")},
		{"INCRBY", g.key(numberKey), "many"},
		{"HSET", g.key(hashKey), "field", "value", "odd"},
		{"LSET", g.key(listKey), "last", "v"},
		{"LPOP", g.key(listKey), "-1"},
		{"ZADD", g.key(zsetKey), "1", "a", g.pick("nan", "high"), "b"},
		{"EXPIRE", g.key(g.anyKind()), "10000", "NX", "GT"},
	}
	return all[g.rng.IntN(len(all))]
}
