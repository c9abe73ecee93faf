package shadow

import "bytes"

// A server hides an expired key from every command, but an expired field only from
// some. Until its own sweep comes by, seconds later, HSET and HDEL count the field,
// HEXPIRE brings it back, and a hash with no other field still exists and keeps
// its TTL. So the shadow notes the keys in which such fields may linger. There it
// lets the counts be, and a reply that it cannot follow is no contradiction.

// lingerSpan is the least time for which a note is kept, in milliseconds.
const lingerSpan = 30_000

// A lingering is a table's notes. Each has the deadline that its key had when the
// shadow last held it. Dropping the older map whole needs no sweep.
type lingering struct {
	// possible says that the table has seen a field deadline, or has a note.
	possible     bool
	newer, older map[string]interval
	turned       int64
}

func (l *lingering) find(key []byte) (interval, bool) {
	if d, ok := l.newer[string(key)]; ok {
		return d, true
	}
	d, ok := l.older[string(key)]
	return d, ok
}

func (l *lingering) note(key []byte, deadline interval) {
	if d, ok := l.newer[string(key)]; ok && d == deadline {
		return
	}
	if l.newer == nil {
		l.possible, l.newer = true, map[string]interval{}
	}
	l.newer[string(key)] = deadline
}

// update keeps a note up to date without prolonging it.
func (l *lingering) update(key []byte, deadline interval) {
	for _, notes := range [...]map[string]interval{l.newer, l.older} {
		if d, ok := notes[string(key)]; ok && d != deadline {
			notes[string(key)] = deadline
		}
	}
}

func (l *lingering) forget(key []byte) {
	delete(l.newer, string(key))
	delete(l.older, string(key))
}

func (l *lingering) age(now int64) {
	if now-l.turned >= lingerSpan {
		l.newer, l.older, l.turned = nil, l.newer, now
	}
}

// lingering returns nil for a database that has had no field deadlines.
func (k *Keyspace) lingering(db int) *lingering {
	if i, found := k.locate(db); found && k.tables[i].lingering.possible {
		return &k.tables[i].lingering
	}
	return nil
}

// timedHash returns a key's value if it has field deadlines, and the key's own deadline.
func (k *Keyspace) timedHash(key keyRef) (h *timed, deadline interval, exists bool) {
	r, s := k.peek(key.db, key.name)
	if r == nil {
		return nil, interval{}, false
	}
	return s.timedHash(r), r.deadline(), true
}

func (s *segment) timedHash(r record) *timed {
	if r.typ() != Hash || !r.boxed() || s.boxes[r.boxNumber()].value.more == nil {
		return nil
	}
	return (*timed)(&s.boxes[r.boxNumber()].value)
}

// due returns when the first interval ends, of the key or of one of its fields.
func (s *segment) due(r record) int64 {
	due := int64(never)
	if h := s.timedHash(r); h != nil {
		due = h.earliest()
	}
	if d := r.deadline(); d.isSet() {
		due = min(due, d.hi)
	}
	return due
}

// endedBefore reports that the key, or each of its fields, is gone for any command sent at t.
func (s *segment) endedBefore(r record, t int64) bool {
	h := s.timedHash(r)
	return r.deadline().endedBefore(t) || h != nil && h.last().endedBefore(t)
}

// mayLinger reports whether the backend may by t differ from the shadow in the
// expired fields of a key.
func (k *Keyspace) mayLinger(key keyRef, t int64) bool {
	notes := k.lingering(key.db)
	if notes == nil {
		return false
	}
	_, noted := notes.find(key.name)
	h, _, _ := k.timedHash(key)
	return noted || h != nil && h.mayLoseFieldBy(t)
}

// clearFields removes the expired fields of the command's keys, and sets
// call.lingers. It fails if the reply could not tell whether a key lived on.
func (k *Keyspace) clearFields(c *call) (ok bool) {
	ok = true
	for _, key := range c.keys {
		if k.mayLinger(key, c.flight.Answered) {
			ok = c.clearFields(key, k.lingering(key.db)) && ok
		}
	}
	if c.lingers && len(c.keys) == 2 {
		// The fields go along with a key that is renamed, moved or copied.
		if to := &k.table(c.keys[1].db).lingering; !k.mayLinger(c.keys[1], c.flight.Answered) {
			to.note(c.keys[1].name, interval{})
		}
	}
	return ok
}

func (c *call) clearFields(key keyRef, notes *lingering) bool {
	h, deadline, exists := c.k.timedHash(key)
	faded := !exists || h != nil && h.last().mayEndBy(c.flight.Answered)
	if c.mirror.blind {
		if notes.forget(key.name); faded {
			c.unsure++
		}
		if faded && exists {
			c.k.expire(key)
		}
		return true
	}
	c.lingers = true
	switch {
	case !exists:
		deadline, _ = notes.find(key.name)
	case h != nil && h.mayLoseFieldBy(c.flight.Answered):
		notes.note(key.name, deadline)
		for c.expireFields(key, c.flight.Sent, batchItems) == batchItems {
		}
	default:
		notes.update(key.name, deadline)
	}
	// A write to a hash that has only expired fields keeps its TTL, or makes a new key.
	return !faded || !deadline.isSet() || deadline.endedBefore(c.flight.Sent)
}

// expireFields removes up to limit fields whose interval ended before horizon,
// logs them as one HDEL, and returns their number.
func (c *call) expireFields(key keyRef, horizon int64, limit int) int {
	if h, _, _ := c.k.timedHash(key); h == nil || h.earliest() >= horizon {
		return 0
	}
	e := c.open(key.db, key.name, true)
	defer c.release()
	h, args := (*timed)(e.value), [][]byte{key.name}
	for len(args) <= limit && h.earliest() < horizon {
		f, _ := h.deadlines()
		first, _ := f.byTime.at(0)
		field := bytes.Clone(first[timeSize:])
		h.drop(field)
		args = append(args, field)
	}
	e.table.lingering.note(key.name, e.deadline)
	if c.save(e); !e.exists() {
		c.k.expired++
	}
	c.k.changes++
	c.k.journal.add(key.db, "HDEL", args...)
	return len(args) - 1
}

// fading reports whether the backend may have taken a field for expired.
func (c *call) fading(e *entry, field []byte) bool {
	return c.lingers && (*timed)(e.value).deadline(field).mayEndBy(c.flight.Answered)
}

// expectFields expects a count of fields, which among expired ones may be any up to most.
func (c *call) expectFields(n, most int) error {
	if got, ok := c.reply.Int(); c.lingers && ok && 0 <= got && got <= int64(most) {
		return nil
	}
	return c.expectCount(n)
}
