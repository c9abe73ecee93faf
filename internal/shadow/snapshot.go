package shadow

import (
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
	horizon   int64
	keys      int
	sizes     []Size
	needs     byte // the flags of a record that is to be given
	libraries [][]byte
	walks     []*walk // those not finished
	early     Slice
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
	if k.snapshot != nil || k.Open() {
		panic("shadow: Snapshot while another runs or a transaction is open")
	}
	k.epoch++
	s := &Snapshot{k: k, epoch: k.epoch, horizon: horizon}
	for _, name := range slices.Sorted(maps.Keys(k.libraries)) {
		s.libraries = append(s.libraries, k.libraries[name])
	}
	for _, t := range k.tables {
		if t.keys > 0 {
			t.walk = &walk{snapshot: s, table: t, db: t.db}
			s.walks = append(s.walks, t.walk)
			s.keys, s.sizes = s.keys+t.keys, append(s.sizes, Size{t.db, t.keys, t.expiring})
		}
	}
	k.snapshot = s
	return s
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
	clear(into.boxes)
	*into, s.early = s.early, Slice{into.records[:0], into.boxes[:0]}
	limit := len(into.records) + sliceBytes
	for n := 0; len(s.walks) > 0 && n < sliceSegments && len(into.records) < limit; n++ {
		w := s.walks[0]
		seg := w.table.segment(w.at)
		seg.enter(s.epoch)
		for sl, r := range seg.records() {
			if sl&marked == 0 {
				w.copy(into, seg, r)
			}
		}
		if w.at = seg.after(w.at); w.at == 0 {
			w.table.walk, s.walks[0] = nil, nil
			s.walks = s.walks[1:]
		}
	}
	return len(s.walks) > 0
}

// Close ends the snapshot, finished or not. Only the keyspace's goroutine may
// call it. Calling it again does nothing.
func (s *Snapshot) Close() {
	for _, w := range s.walks {
		w.table.walk = nil
	}
	s.walks, s.early = nil, Slice{}
	if s.k.snapshot == s {
		s.k.snapshot = nil
	}
}

func (w *walk) copy(into *Slice, s *segment, r record) {
	if needs := w.snapshot.needs; r[0]&needs != needs || s.endedBefore(r, w.snapshot.horizon) {
		return
	}
	into.records = append(binary.AppendUvarint(into.records, uint64(w.db)), r[:r.size()]...)
	if r.boxed() {
		b := s.boxes[r.boxNumber()]
		into.boxes = append(into.boxes, box{key: b.key, value: freeze(&b.value)})
	}
}

// A Slice is a part of a snapshot. The zero Slice is empty and ready for Next.
type Slice struct {
	records []byte // each after the number of its database
	boxes   []box  // in the order of their records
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
	}
}
