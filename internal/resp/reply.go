package resp

import (
	"bytes"
	"iter"
)

// Kind is the first byte of a frame.
type Kind byte

// The kinds of RESP2 and RESP3.
const (
	Status    Kind = '+'
	Error     Kind = '-'
	Integer   Kind = ':'
	Bulk      Kind = '$'
	Array     Kind = '*'
	Null      Kind = '_'
	Double    Kind = ','
	Boolean   Kind = '#'
	BigNumber Kind = '('
	BlobError Kind = '!'
	Verbatim  Kind = '='
	Map       Kind = '%'
	Set       Kind = '~'
	Push      Kind = '>'
	Attribute Kind = '|'
)

// Reply is one whole frame, as a Scanner delimited it. Its methods decode on
// demand and do not allocate, except Text, String and Slice. They give zero
// values for a frame of another kind and for the empty Reply.
type Reply []byte

// Kind returns the frame's type byte.
func (r Reply) Kind() Kind {
	if len(r) == 0 {
		return 0
	}
	return Kind(r[0])
}

// IsError reports whether the frame is an error.
func (r Reply) IsError() bool { return r.Kind() == Error || r.Kind() == BlobError }

// HasCode reports whether the frame is an error whose first word is code.
func (r Reply) HasCode(code string) bool {
	if !r.IsError() {
		return false
	}
	word, _, _ := bytes.Cut(r.Bytes(), []byte{' '})
	return string(word) == code
}

// IsNull reports whether the frame is a null of either protocol.
func (r Reply) IsNull() bool {
	return r.Kind() == Null || ((r.Kind() == Bulk || r.Kind() == Array) && r[1] == '-')
}

// Int returns the value of an integer reply.
func (r Reply) Int() (int64, bool) {
	if r.Kind() != Integer {
		return 0, false
	}
	return ParseInt(r[1 : len(r)-2])
}

// Bytes returns the content of any scalar: a string, an error, or the digits
// of a number. It is nil for nulls and aggregates.
func (r Reply) Bytes() []byte {
	switch r.Kind() {
	case Status, Error, Integer, Double, Boolean, BigNumber:
		return r[1 : len(r)-2]
	case Bulk, BlobError:
		if r.IsNull() {
			return nil
		}
		return r[r.headerLen() : len(r)-2]
	case Verbatim:
		return r[min(r.headerLen()+len("txt:"), len(r)-2) : len(r)-2]
	default:
		return nil
	}
}

// Text returns Bytes as a string.
func (r Reply) Text() string { return string(r.Bytes()) }

// String returns the frame as it is on the wire.
func (r Reply) String() string { return string(r) }

func (r Reply) headerLen() int { return bytes.IndexByte(r, '\n') + 1 }

// Len returns the number of elements of an aggregate. A map counts its keys
// and its values, like its RESP2 form.
func (r Reply) Len() int {
	switch r.Kind() {
	case Array, Set, Push, Map:
		n, _ := ParseInt(r[1 : r.headerLen()-2])
		if r.Kind() == Map {
			n *= 2
		}
		return int(max(n, 0))
	default:
		return 0
	}
}

// Elements yields the elements of an aggregate.
func (r Reply) Elements() iter.Seq[Reply] {
	return func(yield func(Reply) bool) {
		rest := r[r.headerLen():]
		for range r.Len() {
			var s Scanner
			n, _ := s.Scan(rest)
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

// At returns element i of an aggregate, or the empty Reply. It walks the
// elements before it.
func (r Reply) At(i int) Reply {
	for element := range r.Elements() {
		if i == 0 {
			return element
		}
		i--
	}
	return nil
}

// Slice returns the elements of an aggregate.
func (r Reply) Slice() []Reply {
	elements := make([]Reply, 0, r.Len())
	for element := range r.Elements() {
		elements = append(elements, element)
	}
	return elements
}

// Field returns the value that follows name in a map or its RESP2 form, or the
// empty Reply.
func (r Reply) Field(name string) Reply {
	i, found := 0, false
	for element := range r.Elements() {
		if found {
			return element
		}
		found = i%2 == 0 && string(element.Bytes()) == name
		i++
	}
	return nil
}
