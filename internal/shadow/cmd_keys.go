package shadow

import (
	"bytes"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var keyMirrors = []mirror{
	{name: "del", run: del, blind: true},
	{name: "unlink", run: del, blind: true},
	{name: "rename", run: rename},
	{name: "renamenx", run: renamenx},
	{name: "copy", run: copyKey, keys: copyKeys},
	{name: "move", run: move, keys: moveKeys},
	{name: "flushdb", run: flushdb},
	{name: "flushall", run: flushall},
	{name: "swapdb", run: swapdb},
	{name: "restore", run: restore},
	{name: "restore-asking", run: restore},
}

func del(c *call) error {
	for _, key := range c.args[1:] {
		if e := c.open(c.db, key, true); e.exists() {
			c.erase(e)
			c.words = append(c.words, key)
		}
		c.release()
	}
	if len(c.words) > 0 {
		c.log("DEL", c.words...)
	}
	n, ok := c.reply.Int()
	return c.expect(ok && int64(len(c.words)) <= n && n <= int64(len(c.words)+c.unsure))
}

// transfer moves a value and its deadline to another key.
func (c *call) transfer(from, to *entry) {
	to.assign(*from.value)
	to.deadline = from.deadline
	c.save(to)
	c.erase(from)
}

func (c *call) rename(replace bool) (done bool, err error) {
	from := c.open(c.db, c.args[1], true)
	if !from.exists() {
		return false, errNoKey
	}
	if bytes.Equal(c.args[1], c.args[2]) {
		return false, nil
	}
	to := c.open(c.db, c.args[2], true)
	if to.exists() && !replace {
		return false, nil
	}
	c.transfer(from, to)
	c.log("RENAME", c.args[1:]...)
	return true, nil
}

func rename(c *call) error {
	if _, err := c.rename(true); err != nil {
		return err
	}
	return c.expectOK()
}

func renamenx(c *call) error {
	done, err := c.rename(false)
	if err != nil {
		return err
	}
	return c.expectBool(done)
}

// parseCopy reads on past an option that it does not know, so that doubt falls
// on the right database.
func parseCopy(c *call) (db int, replace bool, err error) {
	db = c.db
	for i := 3; i < len(c.args); i++ {
		switch {
		case resp.Is(c.args[i], "replace"):
			replace = true
		case resp.Is(c.args[i], "db") && i+1 < len(c.args):
			i++
			var bad error
			if db, bad = parseDB(c.args[i]); bad != nil {
				return c.db, false, bad
			}
		default:
			err = errSyntax
		}
	}
	return db, replace, err
}

func copyKeys(c *call) {
	db, _, _ := parseCopy(c)
	c.keys = append(c.keys, keyRef{c.db, c.args[1]}, keyRef{db, c.args[2]})
}

func copyKey(c *call) error {
	db, replace, err := parseCopy(c)
	if err != nil || db == c.db && bytes.Equal(c.args[1], c.args[2]) {
		return errSyntax
	}
	from, to := c.open(c.db, c.args[1], false), c.open(db, c.args[2], true)
	if !from.exists() || to.exists() && !replace {
		return c.expectBool(false)
	}
	if to.deadline.hi != from.deadline.hi || !to.value.Equal(*from.value) {
		c.log("COPY", from.key, to.key, []byte("DB"), c.number(int64(db)), []byte("REPLACE"))
	}
	to.assign(thaw(freeze(from.value)))
	to.deadline = from.deadline
	c.save(to)
	return c.expectBool(true)
}

func moveKeys(c *call) {
	c.keys = append(c.keys, keyRef{c.db, c.args[1]})
	if db, err := parseDB(c.args[2]); err == nil {
		c.keys = append(c.keys, keyRef{db, c.args[1]})
	}
}

func move(c *call) error {
	db, err := parseDB(c.args[2])
	if err != nil || db == c.db {
		return errSyntax
	}
	from, to := c.open(c.db, c.args[1], true), c.open(db, c.args[1], true)
	if !from.exists() || to.exists() {
		return c.expectBool(false)
	}
	c.transfer(from, to)
	c.logAsSent()
	return c.expectBool(true)
}

// flush drops whole tables; a snapshot keeps those that it still needs. Keys in
// doubt stay so, and Settle puts the log right for them even if nothing is logged here.
func (c *call) flush(doomed func(*table) bool) error {
	if slices.ContainsFunc(c.k.tables, func(t *table) bool { return doomed(t) && t.keys > 0 }) {
		c.log(c.mirror.verb)
		c.k.voidHandover()
	}
	c.k.tables = slices.DeleteFunc(c.k.tables, doomed)
	for key := range c.k.doubts {
		c.k.doubt(key, Spread, false) // a reading that is under way is out of date
	}
	return nil
}

func flushdb(c *call) error { return c.flush(func(t *table) bool { return t.db == c.db }) }

func flushall(c *call) error { return c.flush(func(*table) bool { return true }) }

func swapdb(c *call) error {
	a, errA := parseDB(c.args[1])
	b, errB := parseDB(c.args[2])
	if errA != nil || errB != nil {
		return errSyntax
	}
	if a == b {
		return nil
	}
	k := c.k
	x, y := k.table(a), k.table(b)
	i, _ := k.locate(a)
	j, _ := k.locate(b)
	k.tables[i], k.tables[j], x.db, y.db = y, x, b, a
	k.swapDoubts(a, b)
	k.voidHandover()
	if x.keys+y.keys > 0 {
		c.logAsSent()
	}
	return nil
}

func restore(c *call) error {
	var replace, absolute bool
	for i := 4; i < len(c.args); i++ {
		switch arg := c.args[i]; {
		case resp.Is(arg, "replace"):
			replace = true
		case resp.Is(arg, "absttl"):
			absolute = true
		case (resp.Is(arg, "idletime") || resp.Is(arg, "freq")) && i+1 < len(c.args):
			i++
		default:
			return errSyntax
		}
	}
	ttl, err := parseInt(c.args[2])
	if err != nil || ttl < 0 {
		return errSyntax
	}
	e := c.open(c.db, c.args[1], true)
	if e.exists() && !replace {
		return errExists
	}
	value, err := c.decodePayload(c.args[3])
	if err != nil {
		return err
	}
	if err := c.expectOK(); err != nil {
		return err
	}
	return c.putValue(e, value, expiry{millis: ttl, absolute: absolute})
}

// decodePayload returns the value that the backend made of a payload.
func (c *call) decodePayload(payload []byte) (Value, error) {
	if payload = bytes.Clone(payload); c.k.decode == nil {
		return OpaqueValue(payload), nil
	}
	value, err := c.k.decode(payload)
	switch {
	case c.loading:
		return value, err
	case err != nil, hollow(&value):
		return Value{}, errUnsure // a server checks less than the decoder does
	}
	for _, score := range value.Scored() {
		if err := c.storable(score); err != nil {
			return Value{}, err
		}
	}
	return value, nil
}

// deadlineOrDelete returns the deadline for a new value of e, none for the zero
// expiry. If that deadline has passed, it deletes e instead.
func (c *call) deadlineOrDelete(e *entry, x expiry) (deadline interval, deleted bool, err error) {
	if x.millis == 0 {
		return interval{}, false, nil
	}
	if deadline, deleted, err = c.deadlineFor(x); err == nil && deleted {
		c.delete(e)
	}
	return deadline, deleted, err
}

// putValue makes e hold a frozen value. The zero expiry is none. It logs the commands
// that build the value, since a payload loads only in a server as new as its maker.
func (c *call) putValue(e *entry, value Value, x expiry) error {
	switch same := e.exists() && e.value.Equal(value); {
	case same && x.millis == 0:
		c.clearDeadline(e)
		return nil
	case same:
		return c.setDeadline(e, x)
	}
	deadline, deleted, err := c.deadlineOrDelete(e, x)
	if err != nil || deleted {
		return err
	}
	e.assign(thaw(value))
	e.deadline = deadline
	c.save(e)
	if !c.k.journal.muted {
		c.k.journal.addItem(Item{DB: c.db, Key: e.key, Deadline: deadline.hi, Value: value})
	}
	return nil
}
