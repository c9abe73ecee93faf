package shadow

import (
	"bytes"
	"errors"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// maxUncertain bounds the keys of one command that are tried both alive and gone.
const maxUncertain = 3

// A trial runs a command on frozen copies of its keys. A guess says which of the
// keys whose deadlines overlap the flight are taken for gone, a bit for each.
type trial struct {
	call      *call
	sandbox   *Keyspace
	before    []holding
	uncertain []keyRef
}

// A holding is the state of one of call.keys.
type holding struct {
	value    Value
	deadline interval
}

func (k *Keyspace) newTrial(c *call) (t trial, ok bool) {
	if k.sandbox == nil {
		k.sandbox = New()
		k.sandbox.journal.muted = true
	}
	k.sandbox.idleConsumers = k.idleConsumers
	k.sandbox.decode, k.sandbox.hllLimit = k.decode, k.hllLimit
	t = trial{call: c, sandbox: k.sandbox, before: k.holdings(c.keys)}
	for i, key := range c.keys {
		switch deadline := t.before[i].deadline; {
		case deadline.endedBefore(c.flight.Sent):
			t.before[i] = holding{}
		case deadline.mayEndBefore(c.flight.Answered) && !slices.ContainsFunc(t.uncertain, key.is):
			if t.uncertain = append(t.uncertain, key); len(t.uncertain) > maxUncertain {
				return t, false
			}
		}
	}
	return t, true
}

func (r keyRef) is(other keyRef) bool { return r.db == other.db && bytes.Equal(r.name, other.name) }

func (k *Keyspace) holdings(keys []keyRef) []holding {
	all := make([]holding, len(keys))
	for i, key := range keys {
		all[i].value, all[i].deadline = k.frozen(key.db, key.name)
	}
	return all
}

func (t *trial) guesses() int { return 1 << len(t.uncertain) }

// run returns the state in which the command leaves its keys under one guess.
func (t *trial) run(guess int, reply resp.Reply) ([]holding, error) {
	k, keys := t.sandbox, t.call.keys
	for i, key := range keys {
		k.set(key.db, key.name, t.before[i].value, t.before[i].deadline)
	}
	for i, key := range t.uncertain {
		if guess>>i&1 != 0 {
			k.set(key.db, key.name, Value{}, interval{})
		}
	}
	c := &k.call
	c.mirror, c.db, c.args, c.reply, c.flight = t.call.mirror, t.call.db, t.call.args, reply, t.call.flight
	err := c.mirror.run(c)
	c.finish()
	after := k.holdings(keys)
	for _, key := range keys {
		k.set(key.db, key.name, Value{}, interval{})
	}
	return after, err
}

// settleOverlap finds a guess that fits the reply and is right whatever really
// happened, and expires the keys that it takes for gone.
func (k *Keyspace) settleOverlap(c *call) (Cause, bool) {
	t, ok := k.newTrial(c)
	if !ok {
		return Deadline, false
	}
	fitting := make([][]holding, t.guesses())
	for guess := range fitting {
		after, err := t.run(guess, c.reply)
		if err == nil {
			fitting[guess] = after
		} else if cause := causeOf(err); cause != Contradiction {
			return cause, false
		}
	}
	cause := Contradiction
	for guess, after := range fitting {
		if after == nil {
			continue
		}
		cause = Deadline
		if slices.ContainsFunc(fitting, func(other []holding) bool { return !t.covers(after, other) }) {
			continue
		}
		for i, key := range t.uncertain {
			if guess>>i&1 != 0 {
				k.expire(key)
			}
		}
		return 0, true
	}
	return cause, false
}

// covers reports whether the shadow is right to hold chosen if the backend holds
// other. A key that may have expired already stands for an absent one too, since
// every later command will have to allow for that.
func (t *trial) covers(chosen, other []holding) bool {
	for i, o := range other {
		h := chosen[i]
		if o.value.typ == None && h.deadline.mayEndBefore(t.call.flight.Answered) {
			continue
		}
		if h.deadline != o.deadline || !h.value.Equal(o.value) {
			return false
		}
	}
	return true
}

// dataErrors begin the error replies that tell of what a key holds.
var dataErrors = []string{
	"WRONGTYPE",
	"BUSYKEY",
	"NOGROUP",
	"BUSYGROUP",
	"ERR no such key",
	"ERR index out of range",
	"ERR value is not an integer",
	"ERR value is not a valid float",
	"ERR hash value is not",
	"ERR increment or decrement would overflow",
	"ERR resulting score is not a number",
}

// couldRefuse reports whether an error reply agrees with the shadow.
func (k *Keyspace) couldRefuse(c *call) bool {
	message := c.reply.Bytes()
	aboutData := slices.ContainsFunc(dataErrors, func(start string) bool { return bytes.HasPrefix(message, []byte(start)) })
	if !aboutData || len(c.keys) == 0 || slices.ContainsFunc(c.keys, k.isDoubted) {
		return true
	}
	t, ok := k.newTrial(c)
	if !ok || slices.ContainsFunc(c.keys, func(key keyRef) bool { return k.mayLinger(key, c.flight.Answered) }) {
		return true
	}
	anyKey := slices.ContainsFunc(t.before, func(h holding) bool { return h.value.typ != None })
	for guess := range t.guesses() {
		var refusal refusalError
		switch _, err := t.run(guess, nil); {
		case errors.Is(err, errOpaque):
			return true
		case !errors.As(err, &refusal):
		case !c.reply.HasCode("WRONGTYPE"), refusal == errWrongType:
			return true
		case refusal == errSyntax && anyKey:
			// Of two faults in one command, the server may have met the other first.
			return true
		}
	}
	return false
}
