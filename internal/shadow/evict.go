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
	// The deadline lies from Earliest to Latest. Both are 0 if there is none.
	Earliest, Latest int64

	lingers bool // the backend may still hold fields that have expired
}

// Believes costs the same whatever the size of the key.
func (k *Keyspace) Believes(key Key) Belief {
	v, deadline := k.frozen(key.DB, []byte(key.Name))
	lingers := k.mayLinger(keyRef{key.DB, []byte(key.Name)}, 0)
	return Belief{Key: key, Value: v, Earliest: deadline.lo, Latest: deadline.hi, lingers: lingers}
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
