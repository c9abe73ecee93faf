package shadow

import "github.com/aofproxy/aofproxy/internal/resp"

var fieldMirrors = []mirror{
	{name: "hexpire", run: func(c *call) error { return hexpire(c, inSeconds) }},
	{name: "hpexpire", run: func(c *call) error { return hexpire(c, inMillis) }},
	{name: "hexpireat", run: func(c *call) error { return hexpire(c, atSecond) }},
	{name: "hpexpireat", run: func(c *call) error { return hexpire(c, atMilli) }},
	{name: "hpersist", run: hpersist},
}

var wordFields = []byte("FIELDS")

// What these commands answer for each field.
const (
	fieldAbsent  = -2
	fieldLasting = -1
	fieldSpared  = 0
	fieldChanged = 1
	fieldDeleted = 2
)

func parseFieldList(args [][]byte) ([][]byte, error) {
	if len(args) < 3 || !resp.Is(args[0], "fields") {
		return nil, errSyntax
	}
	if n, err := parseCount(args[1]); err != nil || n != len(args)-2 {
		return nil, errSyntax
	}
	return args[2:], nil
}

// fieldAnswers reads the reply's integers. A replay has to take the likeliest.
type fieldAnswers struct {
	c      *call
	leaves scalars
}

func (a *fieldAnswers) next(likeliest int64) (int64, error) {
	if a.c.replaying() {
		return likeliest, nil
	}
	n, ok := a.leaves.next().Int()
	return n, a.c.expect(ok)
}

func (c *call) logFieldDeadline(key []byte, deadline int64, fields ...[]byte) {
	if !c.k.journal.muted {
		c.log("HPEXPIREAT", append([][]byte{key, c.number(deadline), wordFields, c.number(int64(len(fields)))}, fields...)...)
	}
}

// saveFields saves a hash, and logs the removal of the given fields.
func (c *call) saveFields(e *entry, removed [][]byte) {
	c.save(e)
	if len(removed) > 0 {
		c.log("HDEL", append([][]byte{e.key}, removed...)...)
	}
}

func hexpire(c *call, form timeForm) error {
	x, err := parseExpiry(c.args[2], form)
	if err != nil || x.millis < 0 {
		return errSyntax
	}
	conditions := c.args[3:4]
	if resp.Is(c.args[3], "fields") {
		conditions = nil
	}
	fields, err := parseFieldList(c.args[3+len(conditions):])
	if err != nil {
		return err
	}
	e, err := c.write(c.args[1], Hash)
	if err != nil {
		return err
	}
	var (
		h, answers, asked = (*timed)(e.value), fieldAnswers{c, scalars{c.reply}}, c.date(x)
		next, gone, late  = c.deadlineFor(x)
		removed           [][]byte
	)
	for _, field := range fields {
		old := h.deadline(field)
		mayPass, mayFail, err := expireConditions(conditions, old, asked)
		if err != nil {
			return err
		}
		_, _, exists := h.items.find(field)
		answer, err := answers.next(likeliestExpiry(exists, mayPass && !mayFail, gone))
		switch {
		case err != nil:
			return err
		case !exists && (answer == fieldAbsent || c.lingers && answer != fieldChanged):
		case !exists:
			return errMismatch
		case answer == fieldSpared && mayFail:
		case answer == fieldDeleted && mayPass && (gone || asked.mayEndBy(c.flight.Answered)),
			answer == fieldAbsent && c.fading(e, field):
			h.drop(field)
			removed = append(removed, field)
		case answer != fieldChanged || !mayPass || gone:
			return errMismatch
		case late != nil:
			return late
		default:
			if h.setDeadline(field, next); old.hi != next.hi {
				c.words = append(c.words, field)
			}
		}
	}
	if len(c.words) > 0 {
		c.logFieldDeadline(e.key, next.hi, c.words...)
	}
	c.saveFields(e, removed)
	return c.expect(answers.leaves.done())
}

func likeliestExpiry(exists, passes, gone bool) int64 {
	switch {
	case !exists:
		return fieldAbsent
	case !passes:
		return fieldSpared
	case gone:
		return fieldDeleted
	}
	return fieldChanged
}

// hpersist is logged as HSET, which also clears a deadline. Redis skips an
// HPERSIST in its log if the deadline has passed by the time it is loaded.
func hpersist(c *call) error {
	fields, err := parseFieldList(c.args[2:])
	if err != nil {
		return err
	}
	e, err := c.write(c.args[1], Hash)
	if err != nil {
		return err
	}
	h, answers := (*timed)(e.value), fieldAnswers{c, scalars{c.reply}}
	var removed [][]byte
	for _, field := range fields {
		want := int64(fieldChanged)
		_, value, exists := h.items.find(field)
		if !exists {
			want = fieldAbsent
		} else if !h.deadline(field).isSet() {
			want = fieldLasting
		}
		switch answer, err := answers.next(want); {
		case err != nil:
			return err
		case answer == fieldAbsent && c.fading(e, field):
			h.drop(field)
			removed = append(removed, field)
		case answer != want:
			return errMismatch
		case h.clearDeadline(field):
			c.log("HSET", e.key, field, value)
		}
	}
	c.saveFields(e, removed)
	return c.expect(answers.leaves.done())
}
