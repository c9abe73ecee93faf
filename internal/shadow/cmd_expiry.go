package shadow

import (
	"math"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var expiryMirrors = []mirror{
	{name: "expire", changes: noMember, run: func(c *call) error { return expire(c, inSeconds) }},
	{name: "pexpire", changes: noMember, run: func(c *call) error { return expire(c, inMillis) }},
	{name: "expireat", changes: noMember, run: func(c *call) error { return expire(c, atSecond) }},
	{name: "pexpireat", changes: noMember, run: func(c *call) error { return expire(c, atMilli) }},
	{name: "persist", changes: noMember, run: persist},
}

// A timeForm is one of the ways to give a deadline.
type timeForm uint8

const (
	inSeconds timeForm = iota + 1
	inMillis
	atSecond
	atMilli
)

// timeFormOf returns the form that an option of SET or GETEX names, or 0.
func timeFormOf(option []byte) timeForm {
	switch {
	case resp.Is(option, "ex"):
		return inSeconds
	case resp.Is(option, "px"):
		return inMillis
	case resp.Is(option, "exat"):
		return atSecond
	case resp.Is(option, "pxat"):
		return atMilli
	}
	return 0
}

// An expiry is a deadline as a command gives it.
type expiry struct {
	millis   int64
	absolute bool
}

func parseExpiry(arg []byte, form timeForm) (expiry, error) {
	n, err := parseInt(arg)
	if form == inSeconds || form == atSecond {
		if n > math.MaxInt64/1000 || n < math.MinInt64/1000 {
			return expiry{}, errSyntax
		}
		n *= 1000
	}
	return expiry{n, form == atSecond || form == atMilli}, err
}

// date returns the interval in which the backend's deadline lies. Times before
// 1970 become its first millisecond, since 0 stands for no deadline.
func (c *call) date(x expiry) interval {
	if x.absolute {
		return exactly(max(x.millis, 1))
	}
	after := func(t int64) int64 {
		if x.millis > 0 && t > math.MaxInt64-x.millis {
			return math.MaxInt64
		}
		return max(t+x.millis, 1)
	}
	return interval{after(c.flight.Sent), after(c.flight.Answered)}
}

// deadlineFor returns the interval to give a key, or gone if the key is surely
// not there for any later command.
func (c *call) deadlineFor(x expiry) (d interval, gone bool, err error) {
	d = c.date(x)
	switch f := c.flight; {
	case c.loading:
	case x.absolute && d.endedBefore(f.Sent), !x.absolute && x.millis <= 0:
		return interval{}, true, nil
	case d.hi < d.lo || d.hi-d.lo > MaxSlack:
		return interval{}, false, errLate
	case d.lo == f.Answered:
		// A key lives through the millisecond of its deadline, but one that is given
		// its deadline in that millisecond may be deleted on the spot.
		d.lo--
	}
	return d, false, nil
}

func (c *call) logDeadline(e *entry) { c.log("PEXPIREAT", e.key, c.number(e.deadline.hi)) }

// setDeadline gives an existing key a deadline.
func (c *call) setDeadline(e *entry, x expiry) error {
	d, gone, err := c.deadlineFor(x)
	switch {
	case err != nil:
		return err
	case gone:
		c.delete(e)
		return nil
	}
	logged := e.deadline.hi == d.hi
	e.deadline = d
	c.save(e)
	if !logged {
		c.logDeadline(e)
	}
	return nil
}

func (c *call) clearDeadline(e *entry) bool {
	if !e.deadline.isSet() {
		return false
	}
	e.deadline = interval{}
	c.save(e)
	c.log("PERSIST", e.key)
	return true
}

// expireConditions reports whether the options may let a key's deadline go from
// old to next, and whether they may forbid it. Both hold where the intervals overlap.
func expireConditions(options [][]byte, old, next interval) (mayPass, mayFail bool, err error) {
	mayPass = true
	for _, option := range options {
		var pass, fail bool
		switch has := old.isSet(); {
		case resp.Is(option, "nx"):
			pass, fail = !has, has
		case resp.Is(option, "xx"):
			pass, fail = has, !has
		case resp.Is(option, "gt"):
			pass, fail = has && next.hi > old.lo, !has || next.lo <= old.hi
		case resp.Is(option, "lt"):
			pass, fail = !has || next.lo < old.hi, has && next.hi >= old.lo
		default:
			return false, false, errSyntax
		}
		mayPass, mayFail = mayPass && pass, mayFail || fail
	}
	return mayPass, mayFail, nil
}

func expire(c *call, form timeForm) error {
	x, err := parseExpiry(c.args[2], form)
	if err != nil {
		return err
	}
	e := c.open(c.db, c.args[1], true)
	mayPass, mayFail, err := expireConditions(c.args[3:], e.deadline, c.date(x))
	if err != nil {
		return err
	}
	if answer, _ := c.reply.Int(); !e.exists() || !mayPass || mayFail && answer == 0 {
		return c.expectBool(false)
	}
	if err := c.expectBool(true); err != nil {
		return err
	}
	err = c.setDeadline(e, x)
	c.touched = err == nil // It fails before any change.
	return err
}

func persist(c *call) error { return c.expectBool(c.clearDeadline(c.open(c.db, c.args[1], true))) }
