package traffic

import (
	"encoding/binary"
	"hash/crc64"
	"math"
	"slices"
	"strconv"
)

// hllKey is a kind of key that no string command reaches, since a HyperLogLog that
// one of them has damaged is left to doubt.
const hllKey = "hll"

func (g *Generator) bitOffset() string {
	if g.oneIn(20) {
		// Around the end of a packed string, and of a page.
		return g.pick(g.between(4050, 4110), g.between(262090, 262150))
	}
	return g.between(0, 80)
}

func (g *Generator) bitStep() words {
	typ := g.pick("u1", "i1", "u4", "i5", "u8", "i8", "u63", "i63", "i64", "u"+g.between(1, 63), "i"+g.between(1, 64))
	offset := g.pick(g.bitOffset(), "#"+g.between(0, 3))
	step := words(g.maybe("OVERFLOW WRAP", "OVERFLOW SAT", "overflow sat", "OVERFLOW FAIL"))
	if g.oneIn(5) {
		return step.and("GET", typ, offset)
	}
	operand := g.pick(g.integer(), g.integer(), g.between(-300, 300), strconv.FormatInt(int64(g.rng.Uint64())>>g.rng.IntN(64), 10))
	return step.and(g.pick("SET", "INCRBY"), typ, offset, operand)
}

func (g *Generator) bitCommand() words {
	key := g.key(stringKey)
	switch g.rng.IntN(6) {
	case 0, 1:
		return words{"SETBIT", key, g.bitOffset(), g.between(0, 1)}
	case 2:
		if g.oneIn(4) {
			return words{"BITOP", "NOT", key, g.key(stringKey)}
		}
		return words{"BITOP", g.pick("AND", "OR", "xor"), key}.and(g.keys(stringKey, 1+g.rng.IntN(3))...)
	}
	command := words{"BITFIELD", key}
	for range g.rng.IntN(4) {
		command = command.and(g.bitStep()...)
	}
	return command
}

func (g *Generator) hyperLogLogCommand() words {
	key := g.keyOf(hllKey)
	switch g.rng.IntN(12) {
	case 0, 1:
		return words{"PFCOUNT", g.key(hllKey)}
	case 2:
		return words{"PFCOUNT"}.and(g.keys(hllKey, 2)...)
	case 3:
		return words{"PFMERGE", key}.and(g.keys(hllKey, g.rng.IntN(3))...)
	case 4:
		unit, time := g.expiry()
		return [...]words{{"DEL", key}, {expireVerbs[unit], key, time}, {"COPY", key, g.keyOf(hllKey), "REPLACE"}}[g.rng.IntN(3)]
	case 5:
		// Two of these take a HyperLogLog to about the size at which it turns dense.
		command := words{"PFADD", key}
		for range 700 + g.rng.IntN(300) {
			command = command.and(g.between(0, 100000))
		}
		return command
	}
	if g.oneIn(10) {
		return words{"PFADD", key}
	}
	return words{"PFADD", key}.and(g.members(alone)...)
}

func (g *Generator) degrees(limit float64) string {
	switch g.rng.IntN(8) {
	case 0:
		return strconv.FormatFloat(limit*float64(g.rng.IntN(3)-1), 'f', -1, 64)
	case 1, 2, 3:
		return g.pick("13.361389", "38.115556")
	}
	return strconv.FormatFloat(limit*(2*g.rng.Float64()-1), 'f', -1, 64)
}

func (g *Generator) geoCommand() words {
	command := words{"GEOADD", g.key(zsetKey)}.and(g.maybe("NX", "XX")...).and(g.maybe("CH")...)
	return command.and(g.members(func(m string) words { return words{g.degrees(180), g.degrees(85.05112878), m} })...)
}

var dumpChecksum = crc64.MakeTable(0x95ac9329ac4bc9b5)

// payload returns what DUMP could give for a key of this kind, in the plain
// encodings that every server reads.
func (g *Generator) payload(kind string) string {
	const version, longLength = 9, 0x80
	b := []byte{map[string]byte{stringKey: 0, listKey: 1, setKey: 2, hashKey: 4, zsetKey: 5}[kind]}
	length := func(n int) { b = binary.BigEndian.AppendUint32(append(b, longLength), uint32(n)) }
	text := func(s string) {
		length(len(s))
		b = append(b, s...)
	}
	members := words{g.value()}
	if kind != stringKey {
		members = slices.Compact(slices.Sorted(slices.Values(g.members(alone))))
		length(len(members))
	}
	for _, member := range members {
		switch text(member); kind {
		case hashKey:
			text(g.value())
		case zsetKey:
			score, _ := strconv.ParseFloat(g.score(), 64)
			b = binary.LittleEndian.AppendUint64(b, math.Float64bits(score))
		}
	}
	b = binary.LittleEndian.AppendUint16(b, version)
	// Package crc64 inverts before and after, and Redis does not.
	return string(binary.LittleEndian.AppendUint64(b, ^crc64.Update(math.MaxUint64, dumpChecksum, b)))
}

func (g *Generator) restoreCommand() words {
	kind := g.pick(stringKey, listKey, setKey, hashKey, zsetKey)
	command := words{g.pick("RESTORE", "RESTORE", "RESTORE-ASKING"), g.key(kind), "0", g.payload(kind)}
	switch unit, time := g.expiry(); unit {
	case "PX":
		command[2] = time
	case "PXAT":
		command[2] = time
		command = command.and("ABSTTL")
	}
	return command.and(g.maybe("REPLACE")...).and(g.maybe("IDLETIME 100", "FREQ 5")...)
}

// encodedCommand gives a command on a value that is packed into a string or a score.
func (g *Generator) encodedCommand() words {
	switch g.rng.IntN(8) {
	case 0, 1, 2:
		return g.bitCommand()
	case 3, 4, 5:
		return g.hyperLogLogCommand()
	case 6:
		return g.geoCommand()
	}
	return g.restoreCommand()
}
