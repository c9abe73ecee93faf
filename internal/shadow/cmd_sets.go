package shadow

import (
	"bytes"
	"cmp"
	"slices"
)

var setMirrors = []mirror{
	{name: "sadd", changes: eachArgument, run: sadd},
	{name: "srem", changes: eachArgument, run: func(c *call) error { return c.removeNamed(Set) }},
	{name: "spop", run: spop},
	{name: "smove", run: smove},
	{name: "sunionstore", run: func(c *call) error { return setStore(c, setUnion) }, stores: true},
	{name: "sinterstore", run: func(c *call) error { return setStore(c, setIntersection) }, stores: true},
	{name: "sdiffstore", run: func(c *call) error { return setStore(c, setDifference) }, stores: true},
}

func sadd(c *call) error {
	e, err := c.ensure(c.args[1], Set)
	if err != nil {
		return err
	}
	c.words = append(c.words, e.key)
	for _, member := range c.args[2:] {
		if added, _ := e.value.items.put(member, nil); added {
			c.words = append(c.words, member)
		}
	}
	c.saveWords("SADD", e)
	return c.expectCount(len(c.words) - 1)
}

func spop(c *call) error {
	e, count, err := c.openToPop(Set)
	if err != nil {
		return err
	}
	items := &e.value.items
	if count = min(count, items.n); c.replaying() {
		if count == items.n {
			c.delete(e)
		} else if count > 0 {
			return errUnsure
		}
		return nil
	}
	if !e.exists() && len(c.args) == 2 {
		return c.expectNull()
	}
	c.words = append(c.words, e.key)
	reply := scalars{c.reply}
	for range count {
		member := reply.next()
		if !isBulk(member) || !items.drop(member.Bytes()) {
			return errMismatch
		}
		c.words = append(c.words, member.Bytes())
	}
	c.saveWords("SREM", e)
	return c.expect(reply.done())
}

func smove(c *call) error {
	source, err := c.write(c.args[1], Set)
	switch {
	case err != nil:
		return err
	case !source.exists():
		return c.expectBool(false)
	}
	member := c.args[3]
	if bytes.Equal(c.args[1], c.args[2]) {
		return c.expectBool(hasMember(&source.value.items, member))
	}
	target, err := c.ensure(c.args[2], Set)
	switch {
	case err != nil:
		return err
	case !source.value.items.drop(member):
		return c.expectBool(false)
	}
	target.value.items.put(member, nil)
	c.save(source)
	c.save(target)
	c.logAsSent()
	return c.expectBool(true)
}

func hasMember(set *tree, member []byte) bool {
	_, _, found := set.find(member)
	return found
}

func setStore(c *call, combine func(sets []*tree) tree) error {
	sets := make([]*tree, 0, len(c.args)-2)
	for _, key := range c.args[2:] {
		e, err := c.read(key, Set)
		if err != nil {
			return err
		}
		sets = append(sets, &e.value.items)
	}
	result := Value{typ: Set, items: combine(sets)}
	if c.storeResult(c.args[1], result) {
		c.logAsSent()
	}
	return c.expectCount(result.items.n)
}

func bySize(a, b *tree) int { return cmp.Compare(a.n, b.n) }

// setUnion starts from the largest set, and shares the leaves that stay as they are.
func setUnion(sets []*tree) tree {
	largest := slices.MaxFunc(sets, bySize)
	var union tree
	if !largest.leaf() {
		union = largest.freeze()
	}
	for _, set := range sets {
		if set == largest && !largest.leaf() {
			continue
		}
		for member := range set.all() {
			union.put(member, nil)
		}
	}
	return union
}

func setIntersection(sets []*tree) tree {
	slices.SortFunc(sets, bySize)
	return filterSet(sets[0], sets[1:], true)
}

func setDifference(sets []*tree) tree { return filterSet(sets[0], sets[1:], false) }

// filterSet returns the members of set that are in all the others, or in none.
func filterSet(set *tree, others []*tree, in bool) (result tree) {
	for member := range set.all() {
		if !slices.ContainsFunc(others, func(other *tree) bool { return hasMember(other, member) != in }) {
			result.insert(result.n, member, nil)
		}
	}
	return result
}
