package shadow

import (
	"cmp"
	"math"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// These are logged as sent, so they give up wherever two servers could differ.
var zsetStoreMirrors = []mirror{
	{name: "zunionstore", run: func(c *call) error { return zstore(c, true, (*combination).union) }, stores: true},
	{name: "zinterstore", run: func(c *call) error { return zstore(c, true, (*combination).intersection) }, stores: true},
	{name: "zdiffstore", run: func(c *call) error { return zstore(c, false, (*combination).difference) }, stores: true},
}

// An operand is a sorted set, or a set whose members all score 1.
type operand struct {
	value  *Value
	weight float64
}

func (o operand) size() int { return o.value.items.n }

// scoreIn returns the score in the second half of one of the operand's pairs.
func (o operand) scoreIn(b []byte) float64 {
	if o.value.typ == Set {
		return 1
	}
	return scoreOf(b)
}

func (o operand) score(member []byte) (float64, bool) {
	if o.value.typ == Set {
		return 1, hasMember(&o.value.items, member)
	}
	return (*scored)(o.value).score(member)
}

// weigh multiplies as Redis does, where zero times infinity is zero. The
// conversion keeps the compiler from fusing the product with a later sum.
func (o operand) weigh(score float64) float64 { return orZero(float64(score * o.weight)) }

func orZero(x float64) float64 {
	if math.IsNaN(x) {
		return 0
	}
	return x
}

type aggregate uint8

const (
	bySum aggregate = iota
	byMin
	byMax
)

type combination struct {
	operands  []operand
	aggregate aggregate
	tied      bool // the order in which a server adds is not determined
	result    scored
	unsure    bool // another server might come to another result
}

func zstore(c *call, weighted bool, combine func(*combination)) error {
	keys, options, err := parseKeyList(c.args[2:])
	if err != nil {
		return err
	}
	m := combination{result: scored{typ: ZSet}}
	for _, key := range keys {
		e, err := c.read(key, ZSet)
		if err != nil && e.value.typ != Set {
			return err
		}
		m.operands = append(m.operands, operand{e.value, 1})
	}
	if !weighted && len(options) > 0 || !m.parseOptions(options) {
		return errSyntax
	}
	if combine(&m); m.unsure && !c.guesses() {
		return errUnsure
	}
	if c.storeResult(c.args[1], Value(m.result)) {
		c.logAsSent()
	}
	return c.expectCount(m.result.items.n)
}

func (m *combination) parseOptions(args [][]byte) (ok bool) {
	for len(args) > 0 {
		switch {
		case resp.Is(args[0], "weights") && len(args) > len(m.operands):
			for i := range m.operands {
				if m.operands[i].weight, ok = resp.ParseFloat(args[1+i]); !ok {
					return false
				}
			}
			args = args[1+len(m.operands):]
		case resp.Is(args[0], "aggregate") && len(args) > 1:
			i := slices.IndexFunc([]string{bySum: "sum", byMin: "min", byMax: "max"}, func(name string) bool { return resp.Is(args[1], name) })
			if i < 0 {
				return false
			}
			m.aggregate, args = aggregate(i), args[2:]
		default:
			return false
		}
	}
	return true
}

// order sorts the operands as Redis does, smallest first. Its sort is not stable.
func (m *combination) order() {
	slices.SortStableFunc(m.operands, func(a, b operand) int { return cmp.Compare(a.size(), b.size()) })
	for i := 1; i < len(m.operands); i++ {
		m.tied = m.tied || m.operands[i].size() > 0 && m.operands[i].size() == m.operands[i-1].size()
	}
}

// add gives member the aggregate of its weighted scores.
func (m *combination) add(member []byte, terms []float64) {
	score := terms[0]
	for _, term := range terms[1:] {
		switch {
		case m.aggregate == bySum:
			score = orZero(score + term)
		case m.aggregate == byMin && term < score, m.aggregate == byMax && term > score:
			score = term
		}
	}
	switch {
	case negativeZero(score): // see call.storable
		m.unsure = true
	case m.aggregate != bySum:
		m.unsure = m.unsure || score == 0 && slices.ContainsFunc(terms, negativeZero)
	case m.tied && len(terms) > 2:
		m.unsure = m.unsure || !sumsExactly(terms)
	}
	m.result.add(member, score)
}

// sumsExactly reports that no order of adding the terms rounds: they are small
// enough multiples of a power of two, or one infinity swallows them.
func sumsExactly(terms []float64) bool {
	const unit = 1.0 / (1 << 10)
	total := 0.0
	for _, term := range terms {
		if !math.IsInf(term, 0) {
			if total += math.Abs(term); math.Mod(term, unit) != 0 {
				return false
			}
		}
	}
	return total < unit*(1<<52) && (!slices.Contains(terms, math.Inf(1)) || !slices.Contains(terms, math.Inf(-1)))
}

func (m *combination) union() {
	m.order()
	place := map[string]int{}
	var (
		members [][]byte
		terms   [][]float64
	)
	for _, o := range m.operands {
		for member, b := range o.value.items.all() {
			i, seen := place[string(member)]
			if !seen {
				i, place[string(member)] = len(members), len(members)
				members, terms = append(members, member), append(terms, nil)
			}
			terms[i] = append(terms[i], o.weigh(o.scoreIn(b)))
		}
	}
	for i, member := range members {
		m.add(member, terms[i])
	}
}

func (m *combination) intersection() {
	m.order()
	terms := make([]float64, len(m.operands))
members:
	for member := range m.operands[0].value.items.all() {
		unsure := false
		for i, o := range m.operands {
			score, found := o.score(member)
			if !found {
				continue members
			}
			// Here Redis turns NaN into zero for the first operand only, and on some
			// processors its compiler may fuse the product with the sum, rounding once.
			terms[i] = float64(score * o.weight)
			rounded := !math.IsInf(score, 0) && !math.IsInf(o.weight, 0) && math.FMA(score, o.weight, -terms[i]) != 0
			unsure = unsure || len(terms) > 1 && (math.IsNaN(terms[i]) || rounded && m.aggregate == bySum)
		}
		terms[0] = orZero(terms[0])
		m.unsure = m.unsure || unsure
		m.add(member, terms)
	}
}

func (m *combination) difference() {
	first := m.operands[0]
	for member, b := range first.value.items.all() {
		has := func(o operand) bool {
			_, found := o.score(member)
			return found
		}
		if !slices.ContainsFunc(m.operands[1:], has) {
			m.add(member, []float64{first.scoreIn(b)})
		}
	}
}
