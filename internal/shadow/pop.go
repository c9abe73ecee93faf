package shadow

import "github.com/aofproxy/aofproxy/internal/resp"

// A popFamily holds the little in which the pops of lists and of sorted sets differ.
type popFamily struct {
	typ   Type
	verbs [2]string // by end
	ends  [2]string
}

var (
	listPops = &popFamily{List, [...]string{"LPOP", "RPOP"}, [...]string{"left", "right"}}
	zsetPops = &popFamily{ZSet, [...]string{"ZPOPMIN", "ZPOPMAX"}, [...]string{"min", "max"}}
)

func (f *popFamily) parseEnd(arg []byte) (end, error) {
	isTail, err := parseEither(arg, f.ends[tail], f.ends[head])
	if isTail {
		return tail, nil
	}
	return head, err
}

// openToPop reads the arguments "key [count]".
func (c *call) openToPop(t Type) (e *entry, count int, err error) {
	switch count = 1; len(c.args) {
	case 2:
	case 3:
		if count, err = parseCount(c.args[2]); err != nil {
			return nil, 0, err
		}
	default:
		return nil, 0, errSyntax
	}
	e, err = c.write(c.args[1], t)
	return e, count, err
}

// pop removes up to count elements, which must be all that is left of the reply.
func (c *call) pop(f *popFamily, e *entry, at end, count int, reply scalars) error {
	items := &e.value.items
	count = min(count, items.n)
	for i := 0; i < count && !c.replaying(); i++ {
		element, score := items.at(at.rank(items, i))
		if !isBulkOf(reply.next(), element) || f.typ == ZSet && !isScore(reply.next(), scoreOf(score)) {
			return errMismatch
		}
	}
	if err := c.expect(!c.reply.IsNull() && reply.done()); err != nil || count == 0 {
		return err
	}
	if f.typ == ZSet {
		(*scored)(e.value).remove(at.span(items, count))
	} else {
		items.remove(at.span(items, count))
	}
	c.save(e)
	if count == 1 {
		c.log(f.verbs[at], e.key)
	} else {
		c.log(f.verbs[at], e.key, c.number(int64(count)))
	}
	return nil
}

func isScore(r resp.Reply, want float64) bool {
	got, ok := resp.ParseFloat(r.Bytes())
	return ok && got == want
}

// popFirst pops from the first of keys that exists, which the reply names.
func (c *call) popFirst(f *popFamily, keys [][]byte, at end, count int) error {
	for _, key := range keys {
		e, err := c.write(key, f.typ)
		if err != nil {
			return err
		}
		if e.exists() {
			reply := scalars{c.reply}
			if err := c.expect(isBulkOf(reply.next(), key)); err != nil {
				return err
			}
			return c.pop(f, e, at, count, reply)
		}
		c.release()
	}
	return c.expectNull()
}

// multiPop reads the arguments "numkeys key... end [COUNT count]".
func (c *call) multiPop(f *popFamily, args [][]byte) error {
	keys, rest, err := parseKeyList(args)
	count := 1
	if len(rest) == 3 && resp.Is(rest[1], "count") {
		count, _ = parseCount(rest[2])
		rest = rest[:1]
	}
	if err != nil || len(rest) != 1 || count == 0 {
		return errSyntax
	}
	at, err := f.parseEnd(rest[0])
	if err != nil {
		return err
	}
	return c.popFirst(f, keys, at, count)
}
