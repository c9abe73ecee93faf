package shadow

import (
	"cmp"
	"slices"
)

// A Keyspace is the copy of the backend's data, with the records not yet taken.
// One goroutine at a time may use it.
type Keyspace struct {
	tables    []*table // sorted by database
	libraries map[string][]byte
	seed      Seed
	pool      blockPool
	decode    func(payload []byte) (Value, error)
	hllLimit  int

	journal journal
	depth   int // of Begin
	doubts  map[Key]doubt
	// unmeasured has the streams that wait for Measure, each with the least length that it can have.
	unmeasured    map[Key]int
	idleConsumers idleRule
	// guesses has the names whose value Follow could not be sure of.
	guesses map[string]bool

	call     call
	sandbox  *Keyspace // for trial runs
	snapshot *Snapshot
	handover *handover
	epoch    uint64
	sweeping int // the table that active expiry has reached

	changes, expired int64
	doubted          [NumCauses]int64
}

// New returns an empty keyspace.
func New() *Keyspace {
	k := &Keyspace{seed: newSeed(), libraries: map[string][]byte{}, unmeasured: map[Key]int{}, hllLimit: DefaultHLLSparseLimit, journal: journal{selected: -1}}
	k.call.k = k
	return k
}

// Release lets go of all keys, without a record.
func (k *Keyspace) Release() { k.tables, k.handover = nil, nil }

// SetDecoder gives Apply and Replay the means to read the payload of RESTORE. Without one
// such a value stays Opaque, and no later command on it can be replayed.
func (k *Keyspace) SetDecoder(decode func(payload []byte) (Value, error)) { k.decode = decode }

// locate returns where the table of db is, or belongs.
func (k *Keyspace) locate(db int) (int, bool) {
	if uint(db) < uint(len(k.tables)) && k.tables[db].db == db {
		return db, true
	}
	return slices.BinarySearchFunc(k.tables, db, func(t *table, db int) int { return cmp.Compare(t.db, db) })
}

// table returns a database, and makes it if need be.
func (k *Keyspace) table(db int) *table {
	i, found := k.locate(db)
	if !found {
		k.tables = slices.Insert(k.tables, i, newTable(db, k.seed, &k.pool))
		k.tables[i].handover = k.handover
	}
	return k.tables[i]
}

func (k *Keyspace) peek(db int, key []byte) (record, *segment) {
	if i, found := k.locate(db); found {
		return k.tables[i].peek(key)
	}
	return nil, nil
}

// frozen returns what a key holds, in a form that later writes leave alone.
func (k *Keyspace) frozen(db int, key []byte) (Value, interval) {
	r, s := k.peek(db, key)
	switch {
	case r == nil:
		return Value{}, interval{}
	case r.boxed():
		return freeze(&s.boxes[r.boxNumber()].value), r.deadline()
	}
	v := r.packed()
	return freeze(&v), r.deadline()
}

// set makes a key hold a frozen value, without a record.
func (k *Keyspace) set(db int, key []byte, v Value, deadline interval) {
	t := k.table(db)
	e := k.call.entry()
	e.table, e.key, e.hash, e.deadline = t, key, t.hash(key), deadline
	e.assign(thaw(v))
	t.store(e)
	k.call.release()
}

// Put makes a key hold an item, whatever it held before and whether or not the
// deadline has passed. It gives no record. A value of type None removes the key.
func (k *Keyspace) Put(it Item) { k.set(it.DB, it.Key, it.Value, exactly(it.Deadline)) }

// Get returns what a key holds, expired or not, at a cost that does not grow with
// its size. The deadline is the logged one, up to MaxSlack later than the
// backend's. The item keeps key.
func (k *Keyspace) Get(db int, key []byte) (Item, bool) {
	v, deadline := k.frozen(db, key)
	return Item{DB: db, Key: key, Deadline: deadline.hi, Value: v}, v.typ != None
}

// TypeOf returns the type of a key, expired or not. It allocates nothing.
func (k *Keyspace) TypeOf(db int, key []byte) Type {
	if r, _ := k.peek(db, key); r != nil {
		return r.typ()
	}
	return None
}

// A Cursor is a position in a Scan. The zero Cursor is the start.
type Cursor struct {
	db   int
	hash uint64
}

// Scan returns a bounded number of keys, perhaps none, and the cursor to go on
// from, which is the zero Cursor at the end. A key that stays in its database
// from start to end is returned at least once, unless SWAPDB moves that database.
func (k *Keyspace) Scan(from Cursor) (keys []Key, next Cursor) {
	i, found := k.locate(from.db)
	if i == len(k.tables) {
		return nil, Cursor{}
	}
	t := k.tables[i]
	if !found {
		from.hash = 0
	}
	s := t.segment(from.hash)
	keys = make([]Key, 0, s.count)
	for _, r := range s.records() {
		keys = append(keys, Key{t.db, string(r.key(s.boxes))})
	}
	if next = (Cursor{t.db, s.after(from.hash)}); next.hash == 0 {
		next.db++
	}
	return keys, next
}

// Begin starts a unit: all records until the matching End are one transaction.
// Units nest.
func (k *Keyspace) Begin() { k.depth++ }

// End ends the unit that Begin started.
func (k *Keyspace) End() {
	if k.depth--; k.depth < 0 {
		panic("shadow: End without Begin")
	}
	if !k.Open() {
		k.journal.close()
	}
}

// Open reports whether a transaction is open: a Begin is not ended, keys are in
// doubt, or a stream waits for Measure. The unit in which doubt or the wait arose,
// and all that follows until its end, is one transaction.
func (k *Keyspace) Open() bool { return k.depth > 0 || len(k.doubts) > 0 || len(k.unmeasured) > 0 }

// Records takes the records of the transactions that have closed. They are valid
// until the next call on k.
func (k *Keyspace) Records() []byte { return k.journal.take() }

// ForgetSelect makes SELECT precede the next record, as a new file needs.
func (k *Keyspace) ForgetSelect() { k.journal.selected = -1 }

// Stats describes a keyspace.
type Stats struct {
	Keys, Expiring, Libraries int
	// Bytes estimates the memory that the data takes.
	Bytes int64
	// Changes counts the commands, expiries and settled keys that were logged.
	Changes int64
	Expired int64
	// Doubts counts the keys that were put in doubt.
	Doubts [NumCauses]int64
}

// Stats costs a step for each database and library.
func (k *Keyspace) Stats() Stats {
	s := Stats{Libraries: len(k.libraries), Changes: k.changes, Expired: k.expired, Doubts: k.doubted}
	for _, t := range k.tables {
		s.Keys += t.keys
		s.Expiring += t.expiring
		s.Bytes += t.bytes
	}
	for _, code := range k.libraries {
		s.Bytes += int64(len(code))
	}
	return s
}

// Live counts the keys that have not expired by now, and the libraries. It may
// have to look at every key.
func (k *Keyspace) Live(now int64) (keys, libraries int) {
	for _, t := range k.tables {
		if keys += t.keys; t.earliest >= now {
			continue
		}
		for s := range t.segments() {
			if s.earliest >= now {
				continue
			}
			for _, r := range s.records() {
				if s.endedBefore(r, now) {
					keys--
				}
			}
		}
	}
	return keys, len(k.libraries)
}
