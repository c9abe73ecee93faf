package shadow

import (
	"encoding/binary"
	"iter"
)

// A baseline tells what has changed since a keyspace held just a log's base, so
// that the base can be restored from its file while the rest is still loading.
// Each record that has been written since has the flag pastBaseline.
type baseline struct {
	// superseded has the keys of the base that have changed, each after its database and length.
	superseded []byte
	// void: whole databases have changed.
	void bool
}

// MarkBaseline takes the present data for the base. It may be called once.
func (k *Keyspace) MarkBaseline() { k.setBaseline(new(baseline)) }

// ForgetBaseline ends the tracking of changes.
func (k *Keyspace) ForgetBaseline() { k.setBaseline(nil) }

func (k *Keyspace) setBaseline(b *baseline) {
	k.baseline = b
	for _, t := range k.tables {
		t.baseline = b
	}
}

// HasBaseline reports whether SinceBaseline can tell what has changed.
func (k *Keyspace) HasBaseline() bool { return k.baseline != nil && !k.baseline.void }

func (k *Keyspace) voidBaseline() {
	if k.baseline != nil {
		k.baseline.void = true
	}
}

// supersede comes before any change to a record.
func (t *table) supersede(s *segment, r record) {
	if r[0]&pastBaseline == 0 {
		r[0] |= pastBaseline
		key, b := r.key(s.boxes), t.baseline
		b.superseded = append(binary.AppendUvarint(binary.AppendUvarint(b.superseded, uint64(t.db)), uint64(len(key))), key...)
	}
}

// SinceBaseline is Snapshot for a server that holds the base. It must first delete
// the stale keys, and then take each item: a string as an overwrite.
func (k *Keyspace) SinceBaseline(horizon int64) (changed *Snapshot, stale iter.Seq2[int, []byte]) {
	changed = k.Snapshot(horizon)
	changed.needs = pastBaseline
	return changed, func(yield func(int, []byte) bool) {
		for rest := k.baseline.superseded; len(rest) > 0; {
			db, n := binary.Uvarint(rest)
			size, m := binary.Uvarint(rest[n:])
			key := rest[n+m : n+m+int(size)]
			rest = rest[n+m+int(size):]
			r, s := k.peek(int(db), key)
			if overwritten := r != nil && r.typ() == String && !s.endedBefore(r, horizon); !overwritten && !yield(int(db), key) {
				return
			}
		}
	}
}
