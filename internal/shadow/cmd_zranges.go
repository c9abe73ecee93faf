package shadow

import (
	"bytes"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// Every range is logged by its ranks, which leave a server nothing to decide.
var zsetRangeMirrors = []mirror{
	{name: "zremrangebyrank", run: func(c *call) error { return zremrange(c, rankRange) }},
	{name: "zremrangebyscore", run: func(c *call) error { return zremrange(c, scoreRange) }},
	{name: "zremrangebylex", run: func(c *call) error { return zremrange(c, lexRange) }},
	{name: "zrangestore", run: zrangestore, stores: true},
}

// A rangeFunc returns the ranks [from, to) that lie between two bounds.
type rangeFunc func(c *call, items *tree, low, high []byte) (from, to int, err error)

func rankRange(_ *call, items *tree, low, high []byte) (from, to int, err error) {
	return parseRanks(low, high, items.n)
}

func scoreRange(_ *call, items *tree, low, high []byte) (from, to int, err error) {
	low, lowOpen := bytes.CutPrefix(low, []byte("("))
	high, highOpen := bytes.CutPrefix(high, []byte("("))
	least, okLow := resp.ParseFloat(low)
	most, okHigh := resp.ParseFloat(high)
	if !okLow || !okHigh {
		return 0, 0, errSyntax
	}
	from, _, _ = items.search(func(_, s []byte) bool { return scoreOf(s) > least || scoreOf(s) == least && !lowOpen })
	to, _, _ = items.search(func(_, s []byte) bool { return scoreOf(s) > most || scoreOf(s) == most && highOpen })
	return from, max(from, to), nil
}

// A lexBound is "-", "+", or a member after "[" or "(".
type lexBound []byte

func (b lexBound) valid() bool { return b.infinite() || len(b) > 0 && (b[0] == '[' || b[0] == '(') }

func (b lexBound) infinite() bool { return len(b) == 1 && (b[0] == '-' || b[0] == '+') }

// before reports whether the bound lies before member. It does so for an equal
// member if it has the bracket given.
func (b lexBound) before(member []byte, bracket byte) bool {
	if b.infinite() {
		return b[0] == '-'
	}
	order := bytes.Compare(b[1:], member)
	return order < 0 || order == 0 && b[0] == bracket
}

func lexRange(c *call, items *tree, low, high []byte) (from, to int, err error) {
	least, most := lexBound(low), lexBound(high)
	if !least.valid() || !most.valid() {
		return 0, 0, errSyntax
	}
	reached := func(member, _ []byte) bool { return least.before(member, '[') }
	passed := func(member, _ []byte) bool { return most.before(member, '(') }
	if least.infinite() && most.infinite() || oneScore(items) {
		from, _, _ = items.search(reached)
		to, _, _ = items.search(passed)
		return from, max(from, to), nil
	}
	// Under several scores the members are in no order, and what a server finds
	// depends on the random levels of its skip list.
	if c.guesses() {
		from, to = scanRange(items, reached, passed)
		return from, to, nil
	}
	return 0, 0, c.unlessNone()
}

// unlessNone gives up on a range that cannot be worked out, unless the reply says
// that it was empty.
func (c *call) unlessNone() error {
	if n, ok := c.reply.Int(); ok && n == 0 {
		return nil
	}
	return errUnsure
}

func oneScore(items *tree) bool {
	if items.n == 0 {
		return true
	}
	_, lowest := items.at(0)
	_, highest := items.at(items.n - 1)
	return scoreOf(lowest) == scoreOf(highest)
}

// scanRange finds a range as Redis does in a small set: the first run of members
// within it, provided that neither end of the set rules it out.
func scanRange(items *tree, reached, passed func(a, b []byte) bool) (from, to int) {
	if !reached(items.at(items.n-1)) || passed(items.at(0)) {
		return 0, 0
	}
	for r := items.from(0); !reached(r.next()); {
		from++
	}
	to = from
	for r := items.from(from); r.more() && !passed(r.next()); {
		to++
	}
	return from, to
}

func zremrange(c *call, find rangeFunc) error {
	e, err := c.write(c.args[1], ZSet)
	if err != nil {
		return err
	}
	from, to, err := find(c, &e.value.items, c.args[2], c.args[3])
	if err != nil {
		return err
	}
	if from < to {
		(*scored)(e.value).remove(from, to)
		c.save(e)
		c.log("ZREMRANGEBYRANK", e.key, c.number(int64(from)), c.number(int64(to-1)))
	}
	return c.expectCount(to - from)
}

type zrangeOptions struct {
	by            rangeFunc // nil for ranks
	reverse       bool
	offset, limit int64
}

func parseZrangeOptions(args [][]byte) (o zrangeOptions, err error) {
	o.limit = -1
	for i := 0; i < len(args) && err == nil; i++ {
		switch arg := args[i]; {
		case resp.Is(arg, "byscore") && o.by == nil:
			o.by = scoreRange
		case resp.Is(arg, "bylex") && o.by == nil:
			o.by = lexRange
		case resp.Is(arg, "rev"):
			o.reverse = true
		case resp.Is(arg, "limit") && i+2 < len(args):
			if o.offset, err = parseInt(args[i+1]); err == nil {
				o.limit, err = parseInt(args[i+2])
			}
			i += 2
		default:
			err = errSyntax
		}
	}
	if o.by == nil && o.limit != -1 {
		err = errSyntax
	}
	return o, err
}

func (o zrangeOptions) ranks(c *call, items *tree, first, second []byte) (from, to int, err error) {
	if o.by == nil {
		if from, to, err = parseRanks(first, second, items.n); o.reverse {
			from, to = items.n-to, items.n-from
		}
		return from, to, err
	}
	if o.reverse {
		first, second = second, first
	}
	if from, to, err = o.by(c, items, first, second); err != nil {
		return 0, 0, err
	}
	if o.offset < 0 {
		// Redis 7.0 finds nothing; later versions count from the far end of a large set.
		if c.guesses() {
			return 0, 0, nil
		}
		return 0, 0, c.unlessNone()
	}
	skip := int(min(o.offset, int64(to-from)))
	take := to - from - skip
	if o.limit >= 0 {
		take = int(min(o.limit, int64(take)))
	}
	if o.reverse {
		return to - skip - take, to - skip, nil
	}
	return from + skip, from + skip + take, nil
}

func zrangestore(c *call) error {
	o, err := parseZrangeOptions(c.args[5:])
	if err != nil {
		return err
	}
	source, err := c.read(c.args[2], ZSet)
	if err != nil {
		return err
	}
	from, to, err := o.ranks(c, &source.value.items, c.args[3], c.args[4])
	if err != nil {
		return err
	}
	result := scored{typ: ZSet}
	for r := source.value.items.from(from); r.rank < to; {
		member, score := r.next()
		if err := c.storable(scoreOf(score)); err != nil {
			return err
		}
		result.add(member, scoreOf(score))
	}
	if c.storeResult(c.args[1], Value(result)) {
		c.log("ZRANGESTORE", c.args[1], c.args[2], c.number(int64(from)), c.number(int64(to-1)))
	}
	return c.expectCount(to - from)
}
