package shadow

import (
	"bytes"
	"iter"
)

// Type is the kind of a value.
type Type uint8

// The types. None is an absent key. Opaque is a DUMP payload that could not be
// decoded; it is logged as RESTORE.
const (
	None Type = iota
	String
	List
	Set
	Hash
	ZSet
	Stream
	Opaque
)

var typeNames = [...]string{
	None: "none", String: "string", List: "list", Set: "set", Hash: "hash", ZSet: "zset", Stream: "stream", Opaque: "opaque",
}

// String returns the name that TYPE gives, or "opaque".
func (t Type) String() string { return typeNames[t] }

// textual reports whether the items of such a value are a text, not pairs.
func (t Type) textual() bool { return t == String || t == Opaque }

// A Value is what a key holds. The zero Value is None. Those that cross the
// package's boundary never change, and may be read from any goroutine; so may
// the bytes that their methods return, which must not be written.
type Value struct {
	typ Type
	// items holds a list's elements in order, a set's members and a hash's
	// fields sorted, and the others as scored, stream and text describe.
	items tree
	more  extension
}

// An extension is the part of a value that is not in its items. A value that
// has one is never packed into a record.
type extension interface {
	// freeze returns a copy that no later write to the receiver shows in. Its
	// cost must not grow with the number of elements.
	freeze() extension
	// thaw returns a copy of a frozen extension that may be written, and writes
	// nothing to the receiver, which other goroutines may be reading.
	thaw() extension
	size() int
}

// A comparableExtension holds data of its own, unlike an index of the items.
// A value without one equals no value with one.
type comparableExtension interface {
	extension
	// matches serves Value.Equal if exactly is set, and otherwise Value.Matches.
	matches(other comparableExtension, exactly bool) bool
}

// StringValue returns a string. It keeps b, and never writes to it.
func StringValue(b []byte) Value { return Value{typ: String, items: tree(flatText(b, false))} }

// OpaqueValue returns a value known only by its DUMP payload, which it keeps.
func OpaqueValue(payload []byte) Value {
	return Value{typ: Opaque, items: tree(flatText(payload, false))}
}

// Type returns the kind of the value.
func (v Value) Type() Type { return v.typ }

// Len returns the number of elements, or of bytes in a string or a payload.
func (v Value) Len() int {
	if v.typ.textual() {
		return v.items.size
	}
	return v.items.n
}

// Bytes returns the content of a String or the payload of an Opaque. It may
// have to copy a large string; Chunks does not.
func (v Value) Bytes() []byte {
	if !v.typ.textual() {
		return nil
	}
	return textOf(&v).bytes()
}

// Chunks yields what Bytes returns, in pieces.
func (v Value) Chunks() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for offset := 0; v.typ.textual() && offset < v.items.size; {
			span := textOf(&v).span(offset)
			if !yield(span) {
				return
			}
			offset += len(span)
		}
	}
}

// Elements yields the elements of a List in order, or the members of a Set.
func (v Value) Elements() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for element := range v.items.all() {
			if !yield(element) {
				return
			}
		}
	}
}

// Fields yields the fields of a Hash with their values.
func (v Value) Fields() iter.Seq2[[]byte, []byte] { return v.items.all() }

// Scored yields the members of a ZSet with their scores, lowest first.
func (v Value) Scored() iter.Seq2[[]byte, float64] {
	return func(yield func([]byte, float64) bool) {
		if v.typ != ZSet {
			return
		}
		for member, score := range v.items.all() {
			if !yield(member, scoreOf(score)) {
				return
			}
		}
	}
}

// Equal reports whether two values hold the same data.
func (v Value) Equal(w Value) bool { return v.matches(w, true) }

// Matches reports whether the shadow is right to hold v while the backend holds w.
// It is Equal, except that a time within w may be any that v's interval allows.
func (v Value) Matches(w Value) bool { return v.matches(w, false) }

func (v Value) matches(w Value, exactly bool) bool {
	if v.typ != w.typ {
		return false
	}
	if v.typ.textual() {
		return textOf(&v).equal(textOf(&w))
	}
	x, hasX := v.more.(comparableExtension)
	y, hasY := w.more.(comparableExtension)
	return hasX == hasY && v.items.equal(&w.items) && (!hasX || x.matches(y, exactly))
}

func textOf(v *Value) *text { return (*text)(&v.items) }

// hollow reports whether a key with this value ceases to exist.
func hollow(v *Value) bool {
	switch v.typ {
	case None:
		return true
	case List, Set, Hash, ZSet:
		return v.items.n == 0
	}
	return false
}

// freeze returns a copy of v that no later write shows in.
func freeze(v *Value) Value {
	frozen := Value{typ: v.typ}
	if v.items.leaf() && v.items.size <= packedMax {
		// It may lie in a record or in scratch space, which are reused.
		frozen.items = tree{data: bytes.Clone(v.items.data), n: v.items.n, size: v.items.size}
	} else {
		frozen.items = v.items.freeze()
	}
	if v.more != nil {
		frozen.more = v.more.freeze()
	}
	return frozen
}

// thaw returns a copy of a frozen value that may be written.
func thaw(v Value) Value {
	if v.more != nil {
		v.more = v.more.thaw()
	}
	return v
}

// A Builder makes a List, Set, Hash or ZSet. It copies what it is given. Of two
// equal members or fields, the later stands.
type Builder struct{ value Value }

// NewBuilder starts an empty value of type t.
func NewBuilder(t Type) *Builder { return &Builder{Value{typ: t}} }

// Add appends an element to a List, or adds a member to a Set.
func (b *Builder) Add(element []byte) {
	if items := &b.value.items; b.value.typ == List {
		items.insert(items.n, element, nil)
	} else {
		items.put(element, nil)
	}
}

// AddField sets a field of a Hash.
func (b *Builder) AddField(field, value []byte) { b.value.items.put(field, value) }

// AddScored sets a member of a ZSet. The score must not be NaN.
func (b *Builder) AddScored(member []byte, score float64) {
	z := (*scored)(&b.value)
	if old, found := z.score(member); found {
		z.rescore(member, old, score)
	} else {
		z.add(member, score)
	}
}

// Value returns what has been built. With no elements that is None, since Redis
// keeps no empty collection.
func (b *Builder) Value() Value {
	if hollow(&b.value) {
		return Value{}
	}
	return freeze(&b.value)
}
