package shadow

import (
	"bytes"
	"iter"
)

// A table is one database. The first bits of a key's hash pick its segment, so a
// position in the order of hashes stays meaningful however segments split.
type table struct {
	db    int
	seed  Seed
	dir   []*segment // 1<<depth entries; a shallower segment fills several
	depth uint8

	keys, expiring int
	bytes          int64

	earliest int64 // no deadline, of a key or a field, ends before it
	sweep    struct {
		at       uint64 // the hash that active expiry has reached
		earliest int64  // the same bound, for the keys before that
	}
	lingering lingering
	handover  *handover
	walk      *walk // while a snapshot still needs keys from here
}

func newTable(db int, seed Seed, pool *blockPool) *table {
	t := &table{db: db, seed: seed, dir: []*segment{newSegment(pool, 0, 0, 0)}, earliest: never}
	t.sweep.earliest = never
	return t
}

// An entry is a key as one command sees it. A packed value is copied out of its
// record, so an entry stays valid while other keys are written.
type entry struct {
	key      []byte
	value    *Value // local, or the one in the box
	deadline interval

	table   *table
	hash    uint64
	box     *box
	local   Value
	scratch []byte // its capacity is packedMax, so no longer value can lie in it
}

func (e *entry) exists() bool { return e.value.typ != None }

// assign replaces the value. The entry takes v over.
func (e *entry) assign(v Value) { e.local, e.value, e.box = v, &e.local, nil }

// create replaces the value with an empty one.
func (e *entry) create(t Type) {
	e.assign(Value{typ: t, items: tree{data: e.scratch[:0], owned: true}})
}

// pack moves the value into a box or out of it. The margin keeps a value at the
// limit from moving at each write.
func (e *entry) pack() {
	v, limit := e.value, packedMax
	if e.box != nil {
		limit /= 2
	}
	switch {
	case v.more == nil && v.items.leaf() && v.items.size <= limit && len(e.key) <= packedKeyMax:
		e.box = nil
	case e.box == nil:
		e.box = &box{value: *v}
		e.value = &e.box.value
		if items := &e.value.items; len(items.data) <= packedMax {
			items.data = bytes.Clone(items.data)
		}
		if len(e.key) > packedKeyMax {
			e.box.key = bytes.Clone(e.key)
		}
	}
}

func (t *table) hash(key []byte) uint64 { return t.seed.hash(key) }

func (t *table) segment(hash uint64) *segment { return t.dir[hash>>(64-t.depth)] }

// segments yields each segment once.
func (t *table) segments() iter.Seq[*segment] {
	return func(yield func(*segment) bool) {
		for hash, more := uint64(0), true; more; more = hash != 0 {
			s := t.segment(hash)
			if hash = s.after(hash); !yield(s) {
				return
			}
		}
	}
}

// peek returns the key's record and its segment, or a nil record.
func (t *table) peek(key []byte) (record, *segment) {
	hash := t.hash(key)
	s := t.segment(hash)
	if i := s.find(hash, key); i >= 0 {
		return s.record(s.slots[i]), s
	}
	return nil, nil
}

// load fills e. Only if toWrite may its value be changed.
func (t *table) load(e *entry, key []byte, toWrite bool) {
	e.table, e.key, e.hash = t, key, t.hash(key)
	s := t.segment(e.hash)
	i := s.find(e.hash, key)
	if i < 0 {
		e.assign(Value{})
		e.deadline = interval{}
		return
	}
	if toWrite {
		t.preserve(s, i, e.hash)
	}
	r := s.record(s.slots[i])
	e.deadline = r.deadline()
	if r.boxed() {
		e.box = s.boxes[r.boxNumber()]
		e.value = &e.box.value
		return
	}
	e.assign(r.packed())
	e.local.items.data, e.local.items.owned = append(e.scratch[:0], e.local.items.data...), true
}

// preserve hands a record that is about to change to the snapshot, if that needs it.
func (t *table) preserve(s *segment, i int, hash uint64) {
	if t.handover != nil {
		s.slots[i] &^= marked
	}
	w := t.walk
	if w == nil || hash < w.at {
		return
	}
	s.enter(w.snapshot.epoch)
	if s.slots[i]&marked == 0 {
		s.slots[i] |= marked
		w.copy(&w.snapshot.early, s, s.record(s.slots[i]))
	}
}

// store writes e to the table. A hollow value removes the key.
func (t *table) store(e *entry) {
	s := t.segment(e.hash)
	i := s.find(e.hash, e.key)
	if hollow(e.value) {
		if i >= 0 {
			t.remove(s, i, e.hash)
			t.shrink(e.hash)
		}
		e.assign(Value{})
		e.deadline = interval{}
		return
	}
	e.pack()
	size := recordSize(e)
	room, flags := size, byte(0)
	if i >= 0 {
		t.preserve(s, i, e.hash)
		if r := s.record(s.slots[i]); size <= r.room() && r.room() <= 2*size && r.boxed() == (e.box != nil) {
			number := r.boxNumber()
			t.account(s, r, -1)
			t.fill(s, r, e, size, number)
			return
		}
		flags = s.record(s.slots[i])[0]
		t.vacate(s, i)
		if !e.value.typ.textual() {
			room += size / 4 // a collection that has grown will grow again
		}
	}
	for s.live+room > segmentBytes || s.count >= segmentRecords {
		t.split(s, e.hash)
		s = t.segment(e.hash)
	}
	sl, number := tagOf(e.hash), 0
	if t.walk != nil {
		s.enter(t.walk.snapshot.epoch)
		sl |= marked
	}
	if e.box != nil {
		number = s.keep(e.box)
	}
	r := s.add(sl, room)
	r[0] = flags
	t.fill(s, r, e, size, number)
	if i >= 0 {
		s.trim()
	}
}

func (t *table) fill(s *segment, r record, e *entry, size, boxNumber int) {
	r.write(e, size)
	if b := e.box; b != nil {
		r.setBoxNumber(boxNumber)
		s.boxes[boxNumber] = b
		b.weight = boxOverhead + len(b.key) + b.value.items.size
		if b.value.more != nil {
			b.weight += b.value.more.size()
		}
	}
	if due := s.due(r); due != never {
		s.earliest = min(s.earliest, due)
		t.earliest = min(t.earliest, due)
		t.sweep.earliest = min(t.sweep.earliest, due)
		t.lingering.possible = t.lingering.possible || s.timedHash(r) != nil
	}
	t.account(s, r, +1)
}

func (t *table) account(s *segment, r record, sign int) {
	const slotShare = 8
	size := r.room() + slotShare
	if r.boxed() {
		size += s.boxes[r.boxNumber()].weight
	}
	t.keys += sign
	t.bytes += int64(sign * size)
	if r[0]&hasDeadline != 0 {
		t.expiring += sign
	}
}

func (t *table) remove(s *segment, i int, hash uint64) {
	t.preserve(s, i, hash)
	if h, r := t.handover, s.record(s.slots[i]); h != nil && r[0]&handedOver != 0 {
		h.recalled = append(h.recalled, Key{t.db, string(r.key(s.boxes))})
	}
	t.vacate(s, i)
}

func (t *table) vacate(s *segment, i int) {
	t.account(s, s.record(s.slots[i]), -1)
	s.remove(i)
}

// install points the directory at s for all the hashes that go with this one.
func (t *table) install(s *segment, hash uint64) {
	span := uint64(1) << (t.depth - s.depth)
	first := hash >> (64 - t.depth) &^ (span - 1)
	for i := range span {
		t.dir[first+i] = s
	}
}

func (t *table) split(s *segment, hash uint64) {
	if s.depth == t.depth {
		dir := make([]*segment, 2*len(t.dir))
		for i := range dir {
			dir[i] = t.dir[i/2]
		}
		t.dir = dir
		t.depth++
	}
	var (
		bit   = 63 - s.depth
		sides [segmentRecords]uint8
		count [2]int
	)
	s.warm()
	for _, r := range s.records() {
		side := t.hash(r.key(s.boxes)) >> bit & 1
		sides[count[0]+count[1]] = uint8(side)
		count[side]++
	}
	var halves [2]*segment
	for side := range halves {
		halves[side] = newSegment(s.pool, s.depth+1, count[side], s.epoch)
		t.install(halves[side], hash&^(1<<bit)|uint64(side)<<bit)
	}
	n := 0
	for sl := range s.records() {
		halves[sides[n]].take(s, sl)
		n++
	}
	s.free()
}

// shrink gives memory back after removals from the segment of hash. It joins no
// segments under a snapshot, whose position must stay on a boundary.
func (t *table) shrink(hash uint64) {
	sparse := func(s *segment) bool { return s.live < segmentBytes/8 && s.count < segmentRecords/8 }
	s := t.segment(hash)
	for t.walk == nil && s.depth > 0 && sparse(s) {
		buddy := t.segment(hash ^ 1<<(64-s.depth))
		if buddy.depth != s.depth || !sparse(buddy) {
			break
		}
		joined := newSegment(s.pool, s.depth-1, s.count+buddy.count, 0)
		for _, half := range [...]*segment{s, buddy} {
			for sl := range half.records() {
				joined.take(half, sl)
			}
			half.free()
		}
		if s = joined; s.depth == 0 {
			t.dir, t.depth = make([]*segment, 1), 0
		}
		t.install(s, hash)
	}
	s.trim()
}
