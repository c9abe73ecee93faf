package traffic

import "strings"

// Entries take the next id in one millisecond, so that a guess at an id often hits.
const streamMillis = "5-"

func (g *Generator) streamID() string {
	if g.oneIn(30) {
		return g.pick("0", "5", "6-1", "18446744073709551615-18446744073709551614")
	}
	return streamMillis + g.between(0, 1<<(2+g.rng.IntN(4)))
}

func (g *Generator) streamIDs() (ids words) {
	for range 1 + g.rng.IntN(5) {
		ids = ids.and(g.streamID())
	}
	return ids
}

func (g *Generator) group() string { return g.pick("g", "g", "g", "g", "gc", "") }

func (g *Generator) consumer() string {
	if g.oneIn(10) {
		return "idler:" + g.between(0, 20)
	}
	return g.pick("c", "c", "cc", "", strings.Repeat("name", 50))
}

func (g *Generator) trimming(approximate bool) words {
	threshold := words{"MAXLEN", g.pick("0", "1", "3", "8", "20")}
	if g.oneIn(3) {
		threshold = words{"MINID", g.streamID()}
	}
	if approximate {
		return words{threshold[0], "~", threshold[1]}.and(g.maybe("LIMIT 0", "LIMIT 3", "LIMIT 100")...)
	}
	return words{threshold[0]}.and(g.maybe("=")...).and(threshold[1])
}

func (g *Generator) streamCommand() words {
	key := g.key(streamKey)
	switch g.rng.IntN(26) {
	case 0, 1, 2, 3, 4, 5, 6, 7:
		return g.xadd(key)
	case 8:
		return words{"XTRIM", key}.and(g.trimming(g.oneIn(2))...)
	case 9:
		return words{"XDEL", key}.and(g.streamIDs()...)
	case 10:
		if g.oneIn(3) {
			return words{"DEL", key}
		}
		return words{"XSETID", key, streamMillis + g.between(0, 16)}.
			and(g.maybe("ENTRIESADDED " + g.between(0, 40))...).and(g.maybe("MAXDELETEDID " + g.streamID())...)
	case 11, 12, 13:
		return words{"XGROUP", "CREATE", key, g.group(), g.pick("0", "0", "$", g.streamID())}.
			and(g.maybe("MKSTREAM")...).and(g.maybe("ENTRIESREAD " + g.between(-1, 3))...)
	case 14, 15, 16:
		return g.xgroup(key)
	case 17, 18, 19, 20:
		return g.xreadgroup()
	case 21, 22:
		return words{"XACK", key, g.group()}.and(g.streamIDs()...)
	case 23, 24:
		return words{"XCLAIM", key, g.group(), g.consumer(), g.minIdle()}.and(g.streamIDs()...).
			and(g.maybe("FORCE")...).and(g.maybe("JUSTID")...).and(g.maybe("RETRYCOUNT " + g.between(-1, 3))...).
			and(g.maybe("IDLE 7200000", "IDLE -5", "TIME 1000", "TIME 4102444800000", "LASTID "+g.streamID())...)
	}
	return words{"XAUTOCLAIM", key, g.group(), g.consumer(), g.minIdle(), g.pick("0", "-", "("+g.streamID(), g.streamID())}.
		and(g.maybe("COUNT 1", "COUNT 3")...).and(g.maybe("JUSTID")...)
}

func (g *Generator) minIdle() string {
	if g.options.ShortTTLs && g.oneIn(3) {
		return g.between(1, 50)
	}
	return g.pick("0", "0", "3600000")
}

func (g *Generator) xadd(key string) words {
	command := words{"XADD", key}
	if g.oneIn(8) {
		command = command.and("NOMKSTREAM")
	}
	if g.oneIn(4) {
		command = command.and(g.trimming(!g.oneIn(3))...)
	}
	id := streamMillis + "*"
	switch {
	case g.options.ShortTTLs && g.oneIn(15):
		id = "*"
	case g.oneIn(15):
		id = streamMillis + g.between(0, 16)
	}
	command = command.and(id, g.pick("f", "f", "g"), g.value())
	if g.oneIn(3) {
		// A few of these fill a node of the server's, and so let an approximate trim act.
		command = command.and(g.value(), strings.Repeat("z", 1500))
	}
	return command
}

func (g *Generator) xgroup(key string) words {
	switch g.rng.IntN(7) {
	case 0:
		return words{"XGROUP", "DESTROY", key, g.group()}
	case 1, 2:
		return words{"XGROUP", "CREATECONSUMER", key, g.group(), g.consumer()}
	case 3, 4:
		return words{"XGROUP", "DELCONSUMER", key, g.group(), g.consumer()}
	}
	return words{"XGROUP", "SETID", key, g.group(), g.pick("0", "-", "$", g.streamID())}.and(g.maybe("ENTRIESREAD " + g.between(-1, 9))...)
}

func (g *Generator) xreadgroup() words {
	command := words{"XREADGROUP", "GROUP", g.group(), g.consumer()}.and(g.maybe("COUNT " + g.count())...)
	if g.oneIn(6) {
		command = command.and("NOACK")
	}
	n := 1 + g.rng.IntN(5)/4
	command = command.and("STREAMS").and(g.keys(streamKey, n)...)
	for range n {
		command = command.and(g.pick(">", ">", ">", "0", g.streamID()))
	}
	return command
}
