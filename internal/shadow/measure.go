package shadow

import "github.com/aofproxy/aofproxy/internal/resp"

// An approximate trim removes whole nodes, whose layout only the backend knows,
// and XADD does not say how many entries went. The shadow keeps them all until it
// is told the length. As only a prefix can be too much, entries may be added
// meanwhile.

// Measure takes the reply to an XLEN, in its place in the order of execution,
// and logs the trim that the key was waiting for. It does nothing for a key that
// is not waiting.
func (k *Keyspace) Measure(db int, key []byte, reply resp.Reply) {
	least, waiting := k.unmeasured[Key{db, string(key)}]
	if !waiting {
		return
	}
	k.Begin()
	k.stopWaiting(keyRef{db, key})
	c := &k.call
	c.db = db
	e := c.open(db, key, true)
	if !e.exists() {
		least = 0
	}
	switch n, ok := reply.Int(); {
	case !ok:
		k.Doubt(db, key, Unmirrored)
	case int64(least) <= n && n <= int64(e.value.items.n):
		c.trim(e, e.value.items.n-int(n))
	case n == 0 && e.deadline.isSet():
		k.Doubt(db, key, Deadline)
	default:
		k.Doubt(db, key, Contradiction)
	}
	c.finish()
	k.End()
}

// Unmeasured puts in doubt the streams that still wait for Measure. Call it when
// no XLEN is on its way.
func (k *Keyspace) Unmeasured() {
	for key := range k.unmeasured {
		k.doubt(key, Unmirrored, false)
	}
}

func (k *Keyspace) stopWaiting(key keyRef) {
	if len(k.unmeasured) > 0 {
		delete(k.unmeasured, Key{key.db, string(key.name)})
	}
}

// interruptWait comes before a command on a key that may be waiting.
func (k *Keyspace) interruptWait(key keyRef, m *mirror) {
	if len(k.unmeasured) == 0 {
		return
	}
	if _, waiting := k.unmeasured[Key{key.db, string(key.name)}]; !waiting {
		return
	}
	switch m.name {
	case "xadd", "xack", "expire", "pexpire", "expireat", "pexpireat", "persist":
		// These do not look at the entries, and often share a transaction with XADD.
	default:
		if k.stopWaiting(key); !m.blind {
			k.Doubt(key.db, key.name, Unmirrored)
		}
	}
}

// await follows an XADD that left the stream with length entries, of which its
// own trim let at least kept stay.
func (c *call) await(key []byte, length, kept int) {
	k := c.k
	if k.journal.muted {
		return // No XLEN follows a trial.
	}
	least, waiting := k.unmeasured[Key{c.db, string(key)}]
	if waiting {
		kept = min(kept, least+1)
	}
	if waiting || kept < length {
		k.unmeasured[Key{c.db, string(key)}] = kept
	}
}
