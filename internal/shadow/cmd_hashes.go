package shadow

import "bytes"

var hashMirrors = []mirror{
	{name: "hset", changes: firstOfPairs, run: hset},
	{name: "hmset", changes: firstOfPairs, run: hmset},
	{name: "hsetnx", changes: firstOfPairs, run: hsetnx},
	{name: "hdel", changes: eachArgument, run: hdel},
	{name: "hincrby", changes: firstOfPairs, run: hincrby},
	{name: "hincrbyfloat", changes: firstOfPairs, run: hincrbyfloat},
}

// setFields logs only the fields that changed.
func (c *call) setFields() (added int, err error) {
	if len(c.args)%2 != 0 {
		return 0, errSyntax
	}
	e, err := c.ensure(c.args[1], Hash)
	if err != nil {
		return 0, err
	}
	before := e.value.items.n
	c.words = append(c.words, e.key)
	for pairs := c.lastOfEach(c.args[2:]); len(pairs) > 0; pairs = pairs[2:] {
		if _, changed := e.value.items.put(pairs[0], pairs[1]); (*timed)(e.value).clearDeadline(pairs[0]) || changed {
			c.words = append(c.words, pairs[:2]...)
		}
	}
	c.saveWords("HSET", e)
	return e.value.items.n - before, nil
}

// saveWords saves e and logs call.words, if any follow the key.
func (c *call) saveWords(verb string, e *entry) {
	if len(c.words) > 1 {
		c.save(e)
		c.log(verb, c.words...)
	}
}

// setField keeps the field's deadline, which the record of HSET clears.
func (c *call) setField(e *entry, field, value []byte) {
	if _, changed := e.value.items.put(field, value); changed {
		d := (*timed)(e.value).deadline(field)
		c.save(e)
		if c.log("HSET", e.key, field, value); d.isSet() {
			c.logFieldDeadline(e.key, d.hi, field)
		}
	}
}

func hset(c *call) error {
	added, err := c.setFields()
	if err != nil {
		return err
	}
	return c.expectFields(added, len(c.args)/2-1)
}

func hmset(c *call) error {
	if _, err := c.setFields(); err != nil {
		return err
	}
	return c.expectOK()
}

func hsetnx(c *call) error {
	e, err := c.ensure(c.args[1], Hash)
	if err != nil {
		return err
	}
	if set, _ := c.reply.Int(); set == 1 && c.fading(e, c.args[2]) {
		(*timed)(e.value).drop(c.args[2])
	}
	_, _, found := e.value.items.find(c.args[2])
	if !found {
		c.setField(e, c.args[2], c.args[3])
	}
	return c.expectBool(!found)
}

func hdel(c *call) error { return c.removeNamed(Hash) }

// removeNamed mirrors HDEL, SREM and ZREM, and logs only what was there.
func (c *call) removeNamed(t Type) error {
	e, err := c.write(c.args[1], t)
	if err != nil {
		return err
	}
	c.words = append(c.words, e.key)
	for _, name := range c.args[2:] {
		if t == ZSet && (*scored)(e.value).drop(name) || t != ZSet && (*timed)(e.value).drop(name) {
			c.words = append(c.words, name)
		}
	}
	c.saveWords(c.mirror.verb, e)
	if t == Hash {
		return c.expectFields(len(c.words)-1, len(c.args)-2)
	}
	return c.expectCount(len(c.words) - 1)
}

// counter opens the hash and returns the field that the command names, or "0".
func (c *call) counter() (*entry, []byte, error) {
	e, err := c.ensure(c.args[1], Hash)
	if err != nil {
		return nil, nil, err
	}
	if _, old, found := e.value.items.find(c.args[2]); found {
		return e, old, nil
	}
	return e, zero, nil
}

func hincrby(c *call) error {
	delta, err := parseInt(c.args[3])
	if err != nil {
		return err
	}
	e, old, err := c.counter()
	if err != nil {
		return err
	}
	if c.fading(e, c.args[2]) && bytes.Equal(c.reply.Bytes(), c.args[3]) {
		if bytes.Equal(old, zero) {
			return errFaded
		}
		(*timed)(e.value).drop(c.args[2])
		old = zero
	}
	sum, err := addInt(old, delta)
	if err != nil {
		return err
	}
	c.setField(e, c.args[2], c.number(sum))
	return c.expectInt(sum)
}

func hincrbyfloat(c *call) error {
	e, old, err := c.counter()
	if err != nil {
		return err
	}
	if c.fading(e, c.args[2]) {
		return errFaded // Rounding may hide the old value.
	}
	sum, err := c.addFloat(old, c.args[3])
	if err == nil {
		c.setField(e, c.args[2], sum)
	}
	return err
}
