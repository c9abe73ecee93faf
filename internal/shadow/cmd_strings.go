package shadow

import "github.com/aofproxy/aofproxy/internal/resp"

var stringMirrors = []mirror{
	{name: "set", run: set},
	{name: "setnx", run: setnx},
	{name: "setex", run: func(c *call) error { return setex(c, inSeconds) }, blind: true},
	{name: "psetex", run: func(c *call) error { return setex(c, inMillis) }, blind: true},
	{name: "getset", run: getset},
	{name: "getdel", run: getdel},
	{name: "getex", run: getex},
	{name: "mset", run: mset, blind: true},
	{name: "msetnx", run: msetnx},
	{name: "append", run: appendString},
	{name: "setrange", run: setrange},
	{name: "incr", run: func(c *call) error { return incr(c, 1) }},
	{name: "decr", run: func(c *call) error { return incr(c, -1) }},
	{name: "incrby", run: func(c *call) error { return incrby(c, 1) }},
	{name: "decrby", run: func(c *call) error { return incrby(c, -1) }},
	{name: "incrbyfloat", run: incrbyfloat},
}

// maxOffset keeps a damaged log from asking for a page table of any size. It is
// eight times the longest string that Redis allows by default.
const maxOffset = 1 << 32

// putString makes e hold value with this deadline, and reports whether the log
// needs to know.
func (c *call) putString(e *entry, value []byte, deadline interval) (changed bool) {
	if e.value.typ != String {
		e.create(String)
	} else if textOf(e.value).is(value) {
		changed = e.deadline.hi != deadline.hi
		if e.deadline != deadline {
			e.deadline = deadline
			c.save(e)
		}
		return changed
	}
	textOf(e.value).set(value)
	e.deadline = deadline
	c.save(e)
	return true
}

// setString is SET with no condition. The zero expiry is none.
func (c *call) setString(e *entry, value []byte, x expiry) error {
	deadline, deleted, err := c.deadlineOrDelete(e, x)
	if err != nil || deleted {
		return err
	}
	if c.putString(e, value, deadline) {
		c.log("SET", e.key, value)
		if deadline.isSet() {
			c.logDeadline(e)
		}
	}
	return nil
}

func (c *call) setKeepingTTL(e *entry, value []byte) {
	if c.putString(e, value, e.deadline) {
		c.log("SET", e.key, value, []byte("KEEPTTL"))
	}
}

func parseTTL(arg []byte, form timeForm) (expiry, error) {
	if x, err := parseExpiry(arg, form); err == nil && x.millis > 0 {
		return x, nil
	}
	return expiry{}, errSyntax
}

type setOptions struct {
	nx, xx, get, keepTTL, persist bool
	expiry                        expiry
}

// parseSetOptions reads the options of SET and of GETEX.
func parseSetOptions(args [][]byte) (o setOptions, err error) {
	var (
		form timeForm
		ttl  []byte
	)
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case resp.Is(arg, "nx"):
			o.nx = true
		case resp.Is(arg, "xx"):
			o.xx = true
		case resp.Is(arg, "get"):
			o.get = true
		case resp.Is(arg, "keepttl"):
			o.keepTTL = true
		case resp.Is(arg, "persist"):
			o.persist = true
		default:
			if form = timeFormOf(arg); form == 0 || i+1 == len(args) {
				return o, errSyntax
			}
			i++
			ttl = args[i]
		}
	}
	if o.nx && o.xx || form != 0 && (o.keepTTL || o.persist) {
		return o, errSyntax
	}
	if form != 0 {
		o.expiry, err = parseTTL(ttl, form)
	}
	return o, err
}

func set(c *call) error {
	o, err := parseSetOptions(c.args[3:])
	if err != nil || o.persist {
		return errSyntax
	}
	e := c.open(c.db, c.args[1], true)
	skip := o.nx && e.exists() || o.xx && !e.exists()
	switch {
	case o.get:
		if err = e.require(String); err == nil {
			err = c.expectString(e)
		}
	case skip:
		err = c.expectNull()
	default:
		err = c.expectOK()
	}
	if err != nil || skip {
		return err
	}
	if o.keepTTL {
		c.setKeepingTTL(e, c.args[2])
		return nil
	}
	return c.setString(e, c.args[2], o.expiry)
}

func setnx(c *call) error {
	e := c.open(c.db, c.args[1], true)
	if err := c.expectBool(!e.exists()); err != nil || e.exists() {
		return err
	}
	return c.setString(e, c.args[2], expiry{})
}

func setex(c *call, form timeForm) error {
	x, err := parseTTL(c.args[2], form)
	if err != nil {
		return err
	}
	if err := c.expectOK(); err != nil {
		return err
	}
	return c.setString(c.open(c.db, c.args[1], true), c.args[3], x)
}

// get opens the string that the command returns.
func (c *call) get() (*entry, error) {
	e, err := c.write(c.args[1], String)
	if err != nil {
		return nil, err
	}
	return e, c.expectString(e)
}

func getset(c *call) error {
	e, err := c.get()
	if err != nil {
		return err
	}
	return c.setString(e, c.args[2], expiry{})
}

func getdel(c *call) error {
	e, err := c.get()
	if err == nil {
		c.delete(e)
	}
	return err
}

func getex(c *call) error {
	e, err := c.get()
	if err != nil {
		return err
	}
	if !e.exists() && !c.replaying() {
		return nil // Redis has not looked at the TTL
	}
	o, err := parseSetOptions(c.args[2:])
	switch {
	case err != nil || o.nx || o.xx || o.get || o.keepTTL:
		return errSyntax
	case o.persist:
		c.clearDeadline(e)
	case o.expiry.millis != 0 && e.exists():
		return c.setDeadline(e, o.expiry)
	}
	return nil
}

func (c *call) setMany(pairs [][]byte) {
	for pairs = c.lastOfEach(pairs); len(pairs) > 0; pairs = pairs[2:] {
		if c.putString(c.open(c.db, pairs[0], true), pairs[1], interval{}) {
			c.words = append(c.words, pairs[:2]...)
		}
		c.release()
	}
	if len(c.words) > 0 {
		c.log("MSET", c.words...)
	}
}

func mset(c *call) error {
	if len(c.args)%2 == 0 {
		return errSyntax
	}
	c.setMany(c.args[1:])
	return c.expectOK()
}

func msetnx(c *call) error {
	if len(c.args)%2 == 0 {
		return errSyntax
	}
	for i := 1; i < len(c.args); i += 2 {
		if c.k.TypeOf(c.db, c.args[i]) != None {
			return c.expectBool(false)
		}
	}
	c.setMany(c.args[1:])
	return c.expectBool(true)
}

func appendString(c *call) error {
	e, err := c.write(c.args[1], String)
	if err != nil {
		return err
	}
	if !e.exists() {
		e.create(String)
	} else if len(c.args[2]) == 0 {
		return c.expectCount(e.value.items.size)
	}
	t := textOf(e.value)
	t.write(t.size, c.args[2])
	c.save(e)
	c.logAsSent()
	return c.expectCount(t.size)
}

func setrange(c *call) error {
	offset, err := parseCount(c.args[2])
	if err != nil {
		return err
	}
	e, err := c.ensure(c.args[1], String)
	if err != nil {
		return err
	}
	t, patch := textOf(e.value), c.args[3]
	if len(patch) == 0 {
		return c.expectCount(t.size)
	}
	if int64(offset) > maxOffset {
		return errSyntax
	}
	if !t.holds(offset, patch) {
		t.write(offset, patch)
		c.save(e)
		c.logAsSent()
	}
	return c.expectCount(t.size)
}

// numeral returns the string that e holds, or "0" if it is absent.
func numeral(e *entry) ([]byte, error) {
	switch {
	case !e.exists():
		return zero, nil
	case e.value.items.size > maxNumeral:
		return nil, errNotNumber
	}
	return textOf(e.value).bytes(), nil
}

func incrby(c *call, sign int64) error {
	delta, err := parseInt(c.args[2])
	if err != nil || sign < 0 && delta != 0 && delta == -delta {
		return errSyntax
	}
	return incr(c, sign*delta)
}

func incr(c *call, delta int64) error {
	e, err := c.write(c.args[1], String)
	if err != nil {
		return err
	}
	old, err := numeral(e)
	if err != nil {
		return err
	}
	sum, err := addInt(old, delta)
	if err != nil {
		return err
	}
	if c.putString(e, c.number(sum), e.deadline) {
		c.logAsSent()
	}
	return c.expectInt(sum)
}

func incrbyfloat(c *call) error {
	e, err := c.write(c.args[1], String)
	if err != nil {
		return err
	}
	old, err := numeral(e)
	if err != nil {
		return err
	}
	sum, err := c.addFloat(old, c.args[2])
	if err == nil {
		c.setKeepingTTL(e, sum)
	}
	return err
}
