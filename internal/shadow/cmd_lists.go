package shadow

import (
	"bytes"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var listMirrors = []mirror{
	{name: "lpush", run: func(c *call) error { return push(c, head, true) }},
	{name: "rpush", run: func(c *call) error { return push(c, tail, true) }},
	{name: "lpushx", run: func(c *call) error { return push(c, head, false) }},
	{name: "rpushx", run: func(c *call) error { return push(c, tail, false) }},
	{name: "lpop", run: func(c *call) error { return pop(c, head) }},
	{name: "rpop", run: func(c *call) error { return pop(c, tail) }},
	{name: "blpop", run: func(c *call) error { return c.popFirst(listPops, c.args[1:len(c.args)-1], head, 1) }, waits: true},
	{name: "brpop", run: func(c *call) error { return c.popFirst(listPops, c.args[1:len(c.args)-1], tail, 1) }, waits: true},
	{name: "lmpop", run: func(c *call) error { return c.multiPop(listPops, c.args[1:]) }},
	{name: "blmpop", run: func(c *call) error { return c.multiPop(listPops, c.args[2:]) }, waits: true},
	{name: "lmove", run: lmove},
	{name: "blmove", run: lmove, waits: true},
	{name: "rpoplpush", run: rpoplpush},
	{name: "brpoplpush", run: rpoplpush, waits: true},
	{name: "linsert", run: linsert},
	{name: "lset", run: lset},
	{name: "lrem", run: lrem},
	{name: "ltrim", run: ltrim},
}

// An end is one of the two of a list or a sorted set.
type end uint8

const (
	head end = iota
	tail
)

var (
	pushVerbs = [...]string{head: "LPUSH", tail: "RPUSH"}
	endNames  = [...][]byte{head: []byte("LEFT"), tail: []byte("RIGHT")}
)

// rank returns the rank of the element that is i places from this end.
func (at end) rank(items *tree, i int) int {
	if at == head {
		return i
	}
	return items.n - 1 - i
}

// span returns the ranks [from, to) of the n elements at this end.
func (at end) span(items *tree, n int) (from, to int) {
	if at == head {
		return 0, n
	}
	return items.n - n, items.n
}

func (at end) push(items *tree, element []byte) {
	rank, _ := at.span(items, 0)
	items.insert(rank, element, nil)
}

func push(c *call, at end, create bool) error {
	e, err := c.write(c.args[1], List)
	if err != nil {
		return err
	}
	if !e.exists() {
		if !create {
			return c.expectCount(0)
		}
		e.create(List)
	}
	for _, element := range c.args[2:] {
		at.push(&e.value.items, element)
	}
	c.save(e)
	c.log(pushVerbs[at], c.args[1:]...)
	return c.expectCount(e.value.items.n)
}

func pop(c *call, at end) error {
	e, count, err := c.openToPop(List)
	switch {
	case err != nil:
		return err
	case !e.exists():
		return c.expectNull()
	}
	return c.pop(listPops, e, at, count, scalars{c.reply})
}

func lmove(c *call) error {
	from, errFrom := listPops.parseEnd(c.args[3])
	to, errTo := listPops.parseEnd(c.args[4])
	if errFrom != nil || errTo != nil {
		return errSyntax
	}
	return c.moveElement(from, to)
}

func rpoplpush(c *call) error { return c.moveElement(tail, head) }

func (c *call) moveElement(from, to end) error {
	source, err := c.write(c.args[1], List)
	switch {
	case err != nil:
		return err
	case !source.exists():
		return c.expectNull()
	}
	target := source
	if !bytes.Equal(c.args[1], c.args[2]) {
		if target, err = c.ensure(c.args[2], List); err != nil {
			return err
		}
	}
	items := &source.value.items
	element, _ := items.at(from.rank(items, 0))
	if err := c.expect(isBulkOf(c.reply, element)); err != nil {
		return err
	}
	if target == source && (from == to || uniform(items)) {
		return nil
	}
	if c.replaying() {
		element = bytes.Clone(element)
	} else {
		element = c.reply.Bytes()
	}
	items.remove(from.span(items, 1))
	to.push(&target.value.items, element)
	c.save(source)
	if target != source {
		c.save(target)
	}
	c.log("LMOVE", source.key, target.key, endNames[from], endNames[to])
	return nil
}

// uniform reports that all elements are equal, so that rotating them changes
// nothing. It does not look through a long list, whose rotation must stay cheap.
func uniform(items *tree) bool {
	const maxLook = 1024
	if items.n > maxLook {
		return false
	}
	first, _ := items.at(0)
	for element := range items.all() {
		if !bytes.Equal(element, first) {
			return false
		}
	}
	return true
}

func linsert(c *call) error {
	after, err := parseEither(c.args[2], "after", "before")
	if err != nil {
		return err
	}
	e, err := c.write(c.args[1], List)
	switch {
	case err != nil:
		return err
	case !e.exists():
		return c.expectCount(0)
	}
	items := &e.value.items
	for r := items.from(0); r.more(); {
		if element, _ := r.next(); bytes.Equal(element, c.args[3]) {
			if !after {
				r.rank--
			}
			items.insert(r.rank, c.args[4], nil)
			c.save(e)
			c.logAsSent()
			return c.expectCount(items.n)
		}
	}
	return c.expectCount(-1)
}

func lset(c *call) error {
	e, err := c.write(c.args[1], List)
	if err != nil {
		return err
	}
	items := &e.value.items
	index, err := parseInt(c.args[2])
	if index < 0 {
		index += int64(items.n)
	}
	switch {
	case err != nil:
		return err
	case index < 0 || index >= int64(items.n):
		return errRange
	}
	if old, _ := items.at(int(index)); !bytes.Equal(old, c.args[3]) {
		items.replace(int(index), c.args[3], nil)
		c.save(e)
		c.logAsSent()
	}
	return c.expectOK()
}

func lrem(c *call) error {
	count, ok := resp.ParseInt(c.args[2])
	if !ok {
		return errSyntax
	}
	e, err := c.write(c.args[1], List)
	if err != nil {
		return err
	}
	items, from, limit := &e.value.items, head, uint64(count)
	if count < 0 {
		from, limit = tail, -limit
	}
	if limit == 0 || limit > uint64(items.n) {
		limit = uint64(items.n)
	}
	ranks := occurrences(items, c.args[3], from, int(limit))
	for _, rank := range slices.Backward(ranks) {
		items.remove(rank, rank+1)
	}
	if len(ranks) > 0 {
		c.save(e)
		c.logAsSent()
	}
	return c.expectCount(len(ranks))
}

// occurrences returns, in ascending order, the ranks of the first limit copies of
// element as seen from one end. Pairs can only be read forwards, so it takes a
// window at a time, and reads no further than it must.
func occurrences(items *tree, element []byte, from end, limit int) (ranks []int) {
	for seen := 0; seen < items.n && len(ranks) < limit; seen += leafPairs {
		start, stop := seen, min(seen+leafPairs, items.n)
		if from == tail {
			start, stop = items.n-stop, items.n-start
		}
		found := len(ranks)
		for r := items.from(start); r.rank < stop; {
			if other, _ := r.next(); bytes.Equal(other, element) {
				ranks = append(ranks, r.rank-1)
			}
		}
		if from == tail {
			slices.Reverse(ranks[found:])
		}
	}
	ranks = ranks[:min(limit, len(ranks))]
	slices.Sort(ranks)
	return ranks
}

func ltrim(c *call) error {
	e, err := c.write(c.args[1], List)
	if err != nil {
		return err
	}
	items := &e.value.items
	from, to, err := parseRanks(c.args[2], c.args[3], items.n)
	if err != nil {
		return err
	}
	if to-from < items.n {
		items.remove(to, items.n)
		items.remove(0, from)
		c.save(e)
		c.logAsSent()
	}
	return c.expectOK()
}
