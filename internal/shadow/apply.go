package shadow

import (
	"errors"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// An Outcome is what a command came to.
type Outcome uint8

// The outcomes.
const (
	Clean   Outcome = iota // it gave no record
	Dirty                  // it gave records, if only for a key that it found expired
	Doubted                // it put keys in doubt
)

// Apply mirrors one write that the backend has executed in database db. Writes
// must come in the order of execution. It keeps nothing of args or reply.
//
// A write with no mirror, or with an option that its mirror does not know, puts
// its keys in doubt. An error reply gives no record. A blocking pop comes under
// its own name with its own reply, and is logged as its twin that does not block.
func (k *Keyspace) Apply(db int, spec *command.Spec, args [][]byte, reply resp.Reply, f Flight) Outcome {
	c := &k.call
	c.mirror, c.db, c.args, c.reply, c.flight, c.loading = nil, db, args, reply, f, false
	if m := mirrorOf(spec); m != nil && !m.replayOnly && spec.Accepts(len(args)) {
		c.mirror = m
	}
	k.Begin()
	outcome := k.apply(c, spec)
	k.End()
	c.finish()
	return outcome
}

func (k *Keyspace) apply(c *call, spec *command.Spec) Outcome {
	if c.mirror != nil && c.mirror.waits && c.reply.IsNull() {
		return Clean
	}
	c.listKeys(spec)
	switch {
	case len(c.reply) == 0:
		return k.doubtKeys(c, LostReply, false)
	case c.reply.HasCode("INVALIDOBJ"):
		// PFADD keeps what it did before it met the damage.
		return k.doubtKeys(c, Unmirrored, false)
	case c.reply.IsError():
		if c.mirror != nil && !k.couldRefuse(c) {
			return k.doubtKeys(c, Contradiction, false)
		}
		return Clean
	case c.mirror == nil:
		return k.doubtKeys(c, Unmirrored, false)
	}
	start := k.journal.records
	if cause, ok := k.clearWay(c); !ok {
		return k.doubtKeys(c, cause, false)
	}
	before := k.journal.bookmark()
	if err := c.mirror.run(c); err != nil {
		k.journal.rewind(before)
		if c.lingers && causeOf(err) == Contradiction {
			return k.doubtKeys(c, Deadline, true)
		}
		return k.doubtKeys(c, causeOf(err), c.touched || causeOf(err) == Contradiction)
	}
	if k.journal.records > before.records {
		k.changes++
	}
	if k.journal.records > start {
		return Dirty
	}
	return Clean
}

func (c *call) listKeys(spec *command.Spec) {
	if m := mirrorOf(spec); m != nil && m.keys != nil && spec.Accepts(len(c.args)) {
		m.keys(c)
		return
	}
	c.words = spec.Keys(c.args, c.words)
	for _, name := range c.words {
		c.keys = append(c.keys, keyRef{c.db, name})
	}
	clear(c.words)
	c.words = c.words[:0]
}

// clearWay leaves the command's keys as the backend found them, so that the
// mirror need not think of time or doubt. It fails if that cannot be known.
func (k *Keyspace) clearWay(c *call) (Cause, bool) {
	overlap := false
	for _, key := range c.keys {
		k.interruptWait(key, c.mirror)
		doubted := k.isDoubted(key)
		if doubted && !c.mirror.blind {
			return Spread, false
		}
		switch deadline := k.nearDeadline(key, c.flight); {
		case doubted:
			c.unsure++
			k.Doubt(key.db, key.name, Spread)
			if k.TypeOf(key.db, key.name) != None {
				k.set(key.db, key.name, Value{}, interval{})
				k.journal.add(key.db, "DEL", key.name)
			}
		case deadline.endedBefore(c.flight.Sent):
			k.expire(key)
		case !deadline.mayEndBefore(c.flight.Answered):
		case c.mirror.blind:
			c.unsure++
			k.expire(key)
		default:
			overlap = true
		}
	}
	if !k.clearFields(c) || overlap && c.lingers {
		return Deadline, false
	}
	if overlap {
		return k.settleOverlap(c)
	}
	return 0, true
}

// nearDeadline returns the key's deadline, or none if no key of its database can
// have expired within the flight, which spares most commands a look-up.
func (k *Keyspace) nearDeadline(key keyRef, f Flight) interval {
	i, found := k.locate(key.db)
	if !found || k.tables[i].earliest-MaxSlack-1 >= max(f.Sent, f.Answered) {
		return interval{}
	}
	if r, _ := k.tables[i].peek(key.name); r != nil {
		return r.deadline()
	}
	return interval{}
}

func (k *Keyspace) expire(key keyRef) {
	k.set(key.db, key.name, Value{}, interval{})
	k.logExpiry(key.db, key.name)
}

func causeOf(err error) Cause {
	switch {
	case errors.Is(err, errLate):
		return LateReply
	case errors.Is(err, errFaded):
		return Deadline
	case errors.Is(err, errSyntax), errors.Is(err, errOpaque), errors.Is(err, errUnsure):
		return Unmirrored
	}
	return Contradiction
}

// doubtKeys puts in doubt what the command may have written, and after a
// contradiction also what it read, since any of that may be what is wrong.
func (k *Keyspace) doubtKeys(c *call, cause Cause, diverged bool) Outcome {
	keys := c.keys
	if len(keys) == 0 {
		return Clean
	}
	if c.mirror != nil && c.mirror.stores && cause != Contradiction && !c.lingers {
		keys = keys[:1]
	}
	for i, key := range keys {
		k.doubt(Key{key.db, string(key.name)}, cause, diverged && (i == 0 || !c.mirror.stores))
	}
	return Doubted
}
