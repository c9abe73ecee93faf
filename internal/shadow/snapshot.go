package shadow

import (
	"bytes"
	"encoding/binary"
	"iter"
	"maps"
	"slices"
)

// The bounds of one step of a snapshot's walk.
const (
	sliceBytes    = 64 << 10
	sliceSegments = 256
)

// A Snapshot gives out the keyspace as it was at one instant, while it goes on
// changing. Each key is given once: by the walk, or early, before its first change.
type Snapshot struct {
	k         *Keyspace
	epoch     uint64
	seed      Seed
	horizon   int64
	keys      int
	sizes     []Size
	libraries [][]byte
	walks     []*walk // those not finished
	early     Slice
	inParts   bool
	loans     []*loan // those not finished
	bytes     int64   // of the data
}

// A walk goes through one table, which it keeps even if that is flushed or swapped.
type walk struct {
	snapshot *Snapshot
	table    *table
	db       int
	at       uint64 // keys with lower hashes have been given
}

// Snapshot starts a snapshot of the present state, less the keys whose interval
// ended before horizon. No other may be running, and no transaction open.
func (k *Keyspace) Snapshot(horizon int64) *Snapshot {
	k.epoch++
	return k.snapshotIn(k.epoch, horizon)
}

// snapshotIn leaves out the records that are marked for an epoch.
func (k *Keyspace) snapshotIn(epoch uint64, horizon int64) *Snapshot {
	if k.snapshot != nil || k.Open() {
		panic("shadow: Snapshot while another runs or a transaction is open")
	}
	s := &Snapshot{k: k, epoch: epoch, seed: k.seed, horizon: horizon}
	for _, name := range slices.Sorted(maps.Keys(k.libraries)) {
		s.libraries = append(s.libraries, k.libraries[name])
	}
	for _, t := range k.tables {
		if t.keys > 0 {
			t.walk = &walk{snapshot: s, table: t, db: t.db}
			s.walks, s.bytes = append(s.walks, t.walk), s.bytes+t.bytes
			s.keys, s.sizes = s.keys+t.keys, append(s.sizes, Size{t.db, t.keys, t.expiring})
		}
	}
	k.snapshot = s
	return s
}

// InParts lets large collections come in parts, so that writes to them cost little
// memory meanwhile. Only the keyspace's goroutine may call it, before the next write.
func (s *Snapshot) InParts() { s.inParts = true }

// Pressed reports whether writes are piling up copies that wait for a large key
// to be given. Only the keyspace's goroutine may call it.
func (s *Snapshot) Pressed() bool {
	const share = 16
	waiting := len(s.early.records)
	for _, l := range s.loans {
		if waiting += l.saved.size; l.box == nil {
			return true
		}
	}
	return int64(waiting) > s.bytes/share
}

// Libraries returns the source of each function library. Any goroutine may call it.
func (s *Snapshot) Libraries() [][]byte { return s.libraries }

// Keys returns an upper bound on the number of items. Any goroutine may call it.
func (s *Snapshot) Keys() int { return s.keys }

// A Size bounds the keys that a snapshot gives of one database.
type Size struct{ DB, Keys, Expiring int }

// Sizes returns one for each database. Any goroutine may call it.
func (s *Snapshot) Sizes() []Size { return s.sizes }

// Next refills into with the keys that were saved early since the last call, and
// a bounded step of the walk. There may be items even when more is false. Only
// the keyspace's goroutine may call it.
func (s *Snapshot) Next(into *Slice) (more bool) {
	into.reset()
	if len(s.loans) == 0 || !s.loans[0].started {
		*into, s.early = s.early, *into
	}
	if len(s.loans) > 0 {
		if l := s.loans[0]; !l.next(into) {
			l.end()
			s.loans = slices.Delete(s.loans, 0, 1)
		}
		return true
	}
	limit := len(into.records) + sliceBytes
	for n := 0; len(s.walks) > 0 && n < sliceSegments && len(into.records) < limit; n++ {
		w := s.walks[0]
		seg := w.table.segment(w.at)
		for _, r := range seg.unmarked(s.epoch) {
			w.copy(into, seg, r)
		}
		if w.at = seg.after(w.at); w.at == 0 {
			w.table.walk, s.walks[0] = nil, nil
			s.walks = s.walks[1:]
		}
	}
	return len(s.walks)+len(s.loans) > 0
}

// Close ends the snapshot, finished or not. Only the keyspace's goroutine may
// call it. Calling it again does nothing.
func (s *Snapshot) Close() {
	for _, w := range s.walks {
		w.table.walk = nil
	}
	for _, l := range s.loans {
		l.end()
	}
	s.walks, s.loans, s.early = nil, nil, Slice{}
	if s.k.snapshot == s {
		s.k.snapshot = nil
	}
}

func (w *walk) copy(into *Slice, s *segment, r record) {
	switch snap := w.snapshot; {
	case s.endedBefore(r, snap.horizon):
	case snap.inParts && r.boxed() && s.boxes[r.boxNumber()].lendable():
		head := Item{DB: w.db, Key: bytes.Clone(r.key(s.boxes)), Deadline: r.deadline().hi}
		snap.loans = append(snap.loans, lend(s.boxes[r.boxNumber()], head))
	default:
		into.add(w.db, s, r)
	}
}

// A Slice is a part of a snapshot. The zero Slice is empty and ready for Next.
type Slice struct {
	records []byte // each after the number of its database
	boxes   []box  // in the order of their records
	part    Item   // comes last, if it has a Part
	pairs   []byte // its memory
}

func (s *Slice) reset() {
	clear(s.boxes)
	s.records, s.boxes, s.part = s.records[:0], s.boxes[:0], Item{}
}

// add copies a record, or freezes its box, and returns about the size of the key.
func (s *Slice) add(db int, from *segment, r record) (weight int) {
	s.records = append(binary.AppendUvarint(s.records, uint64(db)), r[:r.size()]...)
	if !r.boxed() {
		return r.size()
	}
	b := from.boxes[r.boxNumber()]
	s.boxes = append(s.boxes, box{key: b.key, value: freeze(&b.value)})
	return b.weight
}

// Items yields the keys, with databases in any order. Any goroutine may read them
// until the slice is refilled; they must not be kept beyond that, except by Put.
func (s *Slice) Items() iter.Seq[Item] {
	return func(yield func(Item) bool) {
		for rest, boxes := s.records, s.boxes; len(rest) > 0; {
			db, n := binary.Uvarint(rest)
			r := record(rest[n:])
			rest = r[r.size():]
			it := Item{DB: int(db), Deadline: r.deadline().hi}
			if r.boxed() {
				it.Key, it.Value, boxes = boxes[0].key, boxes[0].value, boxes[1:]
			} else {
				it.Value = r.packed()
			}
			if it.Key == nil {
				it.Key = r.key(nil)
			}
			if !yield(it) {
				return
			}
		}
		if s.part.Part != nil {
			yield(s.part)
		}
	}
}
