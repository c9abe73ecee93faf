package shadow

import (
	"maps"
	"slices"
)

// Drop removes a key that the backend is known to have lost, and logs DEL. It
// reports whether the shadow held the key, which must not be Unsettled.
func (k *Keyspace) Drop(db int, key []byte) bool {
	if k.TypeOf(db, key) == None {
		return false
	}
	k.Begin()
	k.set(db, key, Value{}, interval{})
	k.journal.add(db, "DEL", key)
	k.changes++
	k.End()
	return true
}

// Unsettled reports whether a key waits to be read back or measured.
func (k *Keyspace) Unsettled(key Key) bool {
	_, doubted := k.doubts[key]
	_, unmeasured := k.unmeasured[key]
	return doubted || unmeasured
}

// A Belief is what the shadow takes the backend to hold at a key. Later writes
// leave it alone, so any goroutine may compare it.
type Belief struct {
	Key
	Value Value
	// Outline says that Value has a type and a length, but no content.
	Outline bool
	// The deadline lies from Earliest to Latest. Both are 0 if there is none.
	Earliest, Latest int64

	lingers bool // the backend may still hold fields that have expired
}

// LargeValue is the weight from which a belief can be an outline.
const LargeValue = 64 << 10

// Believes costs the same whatever the size of the key. Unless whole is set, a large
// value that holds no times comes with only its type and length: a frozen one would
// have later writes copy all that they touch.
func (k *Keyspace) Believes(key Key, whole bool) Belief {
	name := []byte(key.Name)
	b := Belief{Key: key, lingers: k.mayLinger(keyRef{key.DB, name}, 0)}
	var deadline interval
	if r, s := k.peek(key.DB, name); !whole && r != nil && r.boxed() {
		v := &s.boxes[r.boxNumber()].value
		if _, timed := v.more.(comparableExtension); !timed && v.items.size >= LargeValue {
			b.Value, b.Outline, deadline = Value{typ: v.typ, items: tree{n: v.items.n, size: v.items.size}}, true, r.deadline()
		}
	}
	if !b.Outline {
		b.Value, deadline = k.frozen(key.DB, name)
	}
	b.Earliest, b.Latest = deadline.lo, deadline.hi
	return b
}

// Weight estimates the bytes that reading the value would take.
func (b *Belief) Weight() int {
	if b.Value.more != nil {
		return b.Value.items.size + b.Value.more.size()
	}
	return b.Value.items.size
}

// HoldsTimes reports whether the value may have times of its own, as a stream has.
func (b *Belief) HoldsTimes() bool {
	_, timed := b.Value.more.(comparableExtension)
	return timed
}

// MayShrinkBy reports whether expiry may have taken the key, or part of it, by now.
func (b *Belief) MayShrinkBy(now int64) bool {
	return b.Latest != 0 && b.Earliest <= now || b.lingers || (*timed)(&b.Value).mayLoseFieldBy(now)
}

// LibrarySources returns the function libraries in the order of their names.
// The bytes never change, and must not be written.
func (k *Keyspace) LibrarySources() (names []string, sources [][]byte) {
	names = slices.Sorted(maps.Keys(k.libraries))
	for _, name := range names {
		sources = append(sources, k.libraries[name])
	}
	return names, sources
}
