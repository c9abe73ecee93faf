package shadow

import (
	"math"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var zsetMirrors = []mirror{
	{name: "zadd", changes: secondOfPairs, run: zadd},
	{name: "zincrby", changes: secondOfPairs, run: func(c *call) error { return c.addScores(zaddOptions{incr: true}, c.args[2:]) }},
	{name: "zrem", changes: eachArgument, run: func(c *call) error { return c.removeNamed(ZSet) }},
	{name: "zpopmin", run: func(c *call) error { return zpop(c, head) }},
	{name: "zpopmax", run: func(c *call) error { return zpop(c, tail) }},
	{name: "bzpopmin", run: func(c *call) error { return c.popFirst(zsetPops, c.args[1:len(c.args)-1], head, 1) }, waits: true},
	{name: "bzpopmax", run: func(c *call) error { return c.popFirst(zsetPops, c.args[1:len(c.args)-1], tail, 1) }, waits: true},
	{name: "zmpop", run: func(c *call) error { return c.multiPop(zsetPops, c.args[1:]) }},
	{name: "bzmpop", run: func(c *call) error { return c.multiPop(zsetPops, c.args[2:]) }, waits: true},
}

type zaddOptions struct{ nx, xx, gt, lt, ch, incr bool }

func (o *zaddOptions) take(arg []byte) bool {
	switch {
	case resp.Is(arg, "nx"):
		o.nx = true
	case resp.Is(arg, "xx"):
		o.xx = true
	case resp.Is(arg, "gt"):
		o.gt = true
	case resp.Is(arg, "lt"):
		o.lt = true
	case resp.Is(arg, "ch"):
		o.ch = true
	case resp.Is(arg, "incr"):
		o.incr = true
	default:
		return false
	}
	return true
}

func zadd(c *call) error {
	var o zaddOptions
	pairs := c.args[2:]
	for len(pairs) > 0 && o.take(pairs[0]) {
		pairs = pairs[1:]
	}
	if len(pairs) == 0 || len(pairs)%2 != 0 || o.incr && len(pairs) > 2 || o.nx && (o.xx || o.gt || o.lt) || o.gt && o.lt {
		return errSyntax
	}
	return c.addScores(o, pairs)
}

// storable refuses -0. A server keeps its sign or drops it by the encoding that the
// set happens to have, which only reading the key can tell.
func (c *call) storable(score float64) error {
	if negativeZero(score) && !c.guesses() {
		return errUnsure
	}
	return nil
}

// addScore applies one pair. It returns the member's score unless an option held it back.
func (c *call) addScore(z *scored, o zaddOptions, text, member []byte) (score float64, applied bool, err error) {
	score, ok := resp.ParseFloat(text)
	if !ok {
		return 0, false, errSyntax
	}
	old, found := z.score(member)
	if found && o.nx || !found && o.xx {
		return 0, false, nil
	}
	if found && o.incr {
		if score += old; math.IsNaN(score) {
			return 0, false, errNotNumber
		}
	}
	switch {
	case !found:
		z.add(member, score)
	case o.gt && score <= old || o.lt && score >= old:
		return 0, false, nil
	case score == old:
		return score, true, nil
	default:
		z.rescore(member, old, score)
	}
	start := len(c.digits)
	c.digits = appendScore(c.digits, score)
	c.words = append(c.words, c.digits[start:], member)
	return score, true, c.storable(score)
}

// addScores logs a plain ZADD of the scores that changed.
func (c *call) addScores(o zaddOptions, pairs [][]byte) error {
	e, err := c.ensure(c.args[1], ZSet)
	if err != nil {
		return err
	}
	z := (*scored)(e.value)
	var before *scored
	if c.mayRepeat(pairs[1:]) {
		frozen := freeze(e.value)
		before = (*scored)(&frozen)
	}
	var (
		size    = z.items.n
		score   float64
		applied bool
	)
	c.words = append(c.words, e.key)
	for ; len(pairs) > 0; pairs = pairs[2:] {
		if score, applied, err = c.addScore(z, o, pairs[0], pairs[1]); err != nil {
			return err
		}
	}
	added, changed := z.items.n-size, len(c.words)/2
	if before != nil && sameScores(before, z, c.words[1:]) {
		c.save(e) // the data is as it was, but its layout may not be
	} else {
		c.saveWords("ZADD", e)
	}
	switch {
	case o.incr && applied:
		return c.expect(isScore(c.reply, score))
	case o.incr:
		return c.expectNull()
	case o.ch:
		return c.expectCount(changed)
	}
	return c.expectCount(added)
}

func sameScores(a, b *scored, pairs [][]byte) bool {
	for pair := range slices.Chunk(pairs, 2) {
		x, inA := a.score(pair[1])
		y, inB := b.score(pair[1])
		if inA != inB || math.Float64bits(x) != math.Float64bits(y) {
			return false
		}
	}
	return true
}

func zpop(c *call, at end) error {
	e, count, err := c.openToPop(ZSet)
	if err != nil {
		return err
	}
	return c.pop(zsetPops, e, at, count, scalars{c.reply})
}
