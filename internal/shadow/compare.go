package shadow

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
)

// A Difference is a key, or a function library, on which two keyspaces disagree.
type Difference struct {
	Key
	// Library says that Name is that of a function library.
	Library bool
	Kind    DifferenceKind
}

// A DifferenceKind says how the other keyspace differs from this one.
type DifferenceKind string

// The kinds of difference.
const (
	OnlyHere      DifferenceKind = "only-here"
	OnlyThere     DifferenceKind = "only-there"
	OtherType     DifferenceKind = "type"
	OtherValue    DifferenceKind = "value"
	OtherDeadline DifferenceKind = "deadline"
)

// Compare lists, sorted, where other differs from k, which came from a log: its
// deadlines may be MaxSlack later. Keys that may have expired by now do not count.
func (k *Keyspace) Compare(other *Keyspace, now int64) []Difference {
	var found []Difference
	for _, side := range []*Keyspace{k, other} {
		for cursor, more := (Cursor{}), true; more; more = cursor != (Cursor{}) {
			var keys []Key
			keys, cursor = side.Scan(cursor)
			for _, key := range keys {
				name := []byte(key.Name)
				if side == other && k.TypeOf(key.DB, name) != None {
					continue
				}
				here, _ := k.Get(key.DB, name)
				there, _ := other.Get(key.DB, name)
				if kind := here.Differs(there, now); kind != "" {
					found = append(found, Difference{Key: key, Kind: kind})
				}
			}
		}
	}
	slices.SortFunc(found, func(a, b Difference) int { return cmp.Or(cmp.Compare(a.DB, b.DB), cmp.Compare(a.Name, b.Name)) })
	return append(found, k.CompareLibraries(other)...)
}

// CompareLibraries is the part of Compare that concerns function libraries.
func (k *Keyspace) CompareLibraries(other *Keyspace) (found []Difference) {
	names := maps.Clone(k.libraries)
	maps.Copy(names, other.libraries)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		d := Difference{Key: Key{Name: name}, Library: true, Kind: OtherValue}
		switch here, there := k.libraries[name], other.libraries[name]; {
		case bytes.Equal(here, there):
			continue
		case here == nil:
			d.Kind = OnlyThere
		case there == nil:
			d.Kind = OnlyHere
		}
		found = append(found, d)
	}
	return found
}

// Differs is Compare for one key. It returns "" if there is no difference.
func (it Item) Differs(other Item, now int64) DifferenceKind {
	gone := func(it Item) bool {
		return it.Value.typ == None || lapsing(it.Deadline, now) || lapsing((*timed)(&it.Value).last().hi, now)
	}
	switch {
	case gone(it) && gone(other):
		return ""
	case other.Value.typ == None:
		return OnlyHere
	case it.Value.typ == None:
		return OnlyThere
	case it.Value.typ != other.Value.typ:
		return OtherType
	case !it.Value.Equal(other.Value) && !it.Value.differsInTimesOnly(other.Value, now):
		return OtherValue
	case !withinSlack(it.Deadline, other.Deadline):
		return OtherDeadline
	}
	return ""
}

func lapsing(deadline, now int64) bool { return deadline != 0 && deadline <= now+MaxSlack }

func withinSlack(logged, actual int64) bool { return actual <= logged && logged-actual <= MaxSlack }

// differsInTimesOnly allows for what a log cannot have exactly: the deadlines of
// fields, which fields have lapsed, and when stream entries were delivered.
func (v Value) differsInTimesOnly(w Value, now int64) bool {
	if ours, ok := streamOf(&v); ok {
		theirs, _ := streamOf(&w)
		return ours.StreamInfo == theirs.StreamInfo && v.items.equal(&w.items) &&
			ours.groups.equal(&theirs.groups) && ours.consumers.equal(&theirs.consumers) &&
			ours.pending.matches(&theirs.pending, func(x, y []byte) bool {
				a, b := unpackDelivery(x), unpackDelivery(y)
				return a.count == b.count && bytes.Equal(a.consumer, b.consumer)
			})
	}
	if v.typ != Hash {
		return false
	}
	for _, sides := range [][2]*Value{{&v, &w}, {&w, &v}} {
		for field, value := range sides[0].Fields() {
			if lapsing(sides[0].FieldDeadline(field), now) {
				continue
			}
			_, counterpart, found := sides[1].items.find(field)
			if !found || !bytes.Equal(value, counterpart) || !withinSlack(v.FieldDeadline(field), w.FieldDeadline(field)) {
				return false
			}
		}
	}
	return true
}
