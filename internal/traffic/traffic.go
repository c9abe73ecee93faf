// Package traffic generates seeded commands for tests: every mirrored write with
// its options, on few keys so that they collide, with values on both sides of the
// sizes at which the shadow and the servers change their encodings.
package traffic

import (
	"math/rand/v2"
	"strconv"
	"strings"
)

// Options shapes the traffic.
type Options struct {
	// Keys is the number of keys for each kind of value. The default is 4.
	Keys int
	// Databases is how many MOVE, COPY and SWAPDB reach, from 0 on. The default is 1.
	Databases int
	// ShortTTLs adds TTLs and idle times of a few milliseconds, and stream ids that
	// come from the clock. Without it every deadline is long past or hours away, and
	// no command is one that the shadow has to doubt, as long as replies come within
	// the 100 ms in which a TTL can be dated.
	ShortTTLs bool
	// FieldTTLs adds the commands with which Redis 7.4 lets the fields of a hash expire.
	FieldTTLs bool
}

// A Generator gives the same commands for the same seed and options.
type Generator struct {
	rng     *rand.Rand
	options Options
}

// New returns a generator.
func New(seed uint64, o Options) *Generator {
	if o.Keys <= 0 {
		o.Keys = 4
	}
	o.Databases = max(o.Databases, 1)
	return &Generator{rand.New(rand.NewPCG(seed, 0)), o}
}

// Next returns a data command that does not block and leaves no state on its
// connection. Most are writes; some are reads, and some get an error.
func (g *Generator) Next() []string {
	families := [...]func(*Generator) words{
		(*Generator).keyCommand,
		(*Generator).stringCommand, (*Generator).stringCommand,
		(*Generator).hashCommand,
		(*Generator).listCommand, (*Generator).listCommand,
		(*Generator).setCommand,
		(*Generator).zsetCommand, (*Generator).zsetCommand,
		(*Generator).zsetStoreCommand,
		(*Generator).encodedCommand, (*Generator).encodedCommand,
		(*Generator).streamCommand, (*Generator).streamCommand,
		(*Generator).otherCommand,
	}
	command := families[g.rng.IntN(len(families))](g)
	if g.oneIn(10) {
		command[0] = strings.ToLower(command[0])
	}
	return command
}

// The kinds of key. A command now and then takes one of another kind. It never
// takes one of the last two for a target that it could fill with other scores.
const (
	stringKey = "str"
	numberKey = "num"
	hashKey   = "hash"
	listKey   = "list"
	setKey    = "set"
	zsetKey   = "zset"
	streamKey = "stream"
	lexKey    = "lex"   // all scores are 0, so that ranges of members are defined
	wholeKey  = "whole" // scores are small positive integers, so that any sum is exact
)

type words []string

func (w words) and(more ...string) words { return append(w, more...) }

func (g *Generator) oneIn(n int) bool { return g.rng.IntN(n) == 0 }

func (g *Generator) pick(choices ...string) string { return choices[g.rng.IntN(len(choices))] }

// maybe returns one of the choices, split at its spaces, or nothing.
func (g *Generator) maybe(choices ...string) []string {
	if g.oneIn(2) {
		return nil
	}
	return strings.Fields(g.pick(choices...))
}

func (g *Generator) between(low, high int) string { return strconv.Itoa(low + g.rng.IntN(high-low+1)) }

func (g *Generator) keyOf(kind string) string {
	n := g.rng.IntN(g.options.Keys)
	if n == 3 {
		return kind + ":3:" + strings.Repeat("long", 70)
	}
	return kind + ":" + strconv.Itoa(n)
}

func (g *Generator) anyKind() string {
	return g.pick(stringKey, numberKey, hashKey, listKey, setKey, zsetKey, streamKey)
}

func (g *Generator) key(kind string) string {
	if g.oneIn(100) {
		kind = g.anyKind()
	}
	return g.keyOf(kind)
}

func (g *Generator) keys(kind string, n int) words {
	var keys words
	for range n {
		keys = keys.and(g.key(kind))
	}
	return keys
}

func (g *Generator) database() string { return g.between(0, g.options.Databases-1) }

// value is mostly one of a few, so that writes often change nothing.
func (g *Generator) value() string {
	switch n := g.rng.IntN(400); {
	case n == 0:
		return strings.Repeat(g.pick("huge", "vast"), 8000+g.rng.IntN(3)*4000)
	case n < 12:
		return strings.Repeat(g.pick("x", "y"), 50*(1+g.rng.IntN(24)))
	case n < 30:
		return g.pick("", "\x00\xff", "a b\r\n", "*1\r\n", "007", "-0")
	case n < 130:
		return g.between(-3, 9)
	}
	return g.pick("a", "b", "c", "d", "e", "f")
}

// members returns a few elements, or enough to make a collection large. Each is
// followed or preceded by what frame adds.
func (g *Generator) members(frame func(member string) words) words {
	var all words
	if g.oneIn(12) {
		for range 20 + g.rng.IntN(150) {
			all = all.and(frame("member:" + g.between(0, 400))...)
		}
		return all
	}
	for range 1 + g.rng.IntN(3) {
		all = all.and(frame(g.member())...)
	}
	return all
}

func alone(member string) words { return words{member} }

func (g *Generator) member() string {
	if g.oneIn(4) {
		return "member:" + g.between(0, 400)
	}
	return g.value()
}

func (g *Generator) count() string { return g.pick("0", "1", "1", "2", "3", "5", "40") }

func (g *Generator) index() string {
	if g.oneIn(5) {
		return g.between(-200, 200)
	}
	return g.between(-4, 4)
}

func (g *Generator) integer() string {
	if g.oneIn(20) {
		return g.pick("9223372036854775807", "-9223372036854775808", "4611686018427387904")
	}
	return g.between(-3, 9)
}

func (g *Generator) float() string {
	return g.pick("0", "1", "-2", "1.1", "2.2", "-0.3", "5e3", "1e-7")
}

func (g *Generator) score() string {
	if g.oneIn(25) {
		return g.pick("inf", "-inf", "+inf", "1e100", "1700000000000.123")
	}
	if g.oneIn(3) {
		return g.float()
	}
	return g.between(-5, 20)
}

// expiry returns a unit, as an option of SET, and a time in it.
func (g *Generator) expiry() (unit, time string) {
	switch {
	case g.options.ShortTTLs && g.oneIn(2):
		return "PX", g.between(1, 20)
	case g.oneIn(12):
		return g.pick("EXAT", "PXAT"), "1000"
	}
	switch unit = g.pick("EX", "PX", "EXAT", "PXAT"); unit {
	case "EX":
		return unit, g.between(10, 12) + "000"
	case "PX":
		return unit, g.between(10, 12) + "000000"
	case "EXAT":
		return unit, "410244480" + g.between(0, 2)
	}
	return unit, "410244480" + g.between(0, 2) + "000"
}
