package shadow

import "encoding/binary"

// Larger values and longer keys than these go in a box.
const (
	packedMax    = 512
	packedKeyMax = 255
)

// A record is a key and its value, as bytes without a pointer:
//
//	flags     1  the Type, hasDeadline, isBoxed, hasLongKey, handedOver
//	key size  1
//	room      2  bytes that the record takes in its segment
//	size      2  bytes of them in use
//	deadline  9  if hasDeadline: the end of the interval, and its width
//	key          unless hasLongKey
//	value        a string; or a count (1) and packed pairs; or the number of a box (2)
//
// The slice may run on past the record's end.
type record []byte

const (
	typeMask    = 0x0f
	hasDeadline = 0x10
	isBoxed     = 0x20
	hasLongKey  = 0x40
	handedOver  = 0x80

	headerSize   = 6
	deadlineSize = 9
)

// A box holds what is too large for a record.
type box struct {
	value  Value
	key    []byte // only if it is long
	loan   *loan  // while a snapshot reads the value in place
	weight int    // its share of table.bytes
}

// boxOverhead is about what a box takes beside its data.
const boxOverhead = 160

func (r record) typ() Type   { return Type(r[0] & typeMask) }
func (r record) boxed() bool { return r[0]&isBoxed != 0 }
func (r record) room() int   { return int(binary.LittleEndian.Uint16(r[2:])) }
func (r record) size() int   { return int(binary.LittleEndian.Uint16(r[4:])) }

func (r record) setRoom(n int) { binary.LittleEndian.PutUint16(r[2:], uint16(n)) }

func (r record) deadline() interval {
	if r[0]&hasDeadline == 0 {
		return interval{}
	}
	hi := int64(binary.LittleEndian.Uint64(r[headerSize:]))
	return interval{hi - int64(r[headerSize+8]), hi}
}

func (r record) keyStart() int {
	if r[0]&hasDeadline != 0 {
		return headerSize + deadlineSize
	}
	return headerSize
}

func (r record) key(boxes []*box) []byte {
	if r[0]&hasLongKey != 0 {
		return boxes[r.boxNumber()].key
	}
	start := r.keyStart()
	end := start + int(r[1])
	return r[start:end:end]
}

func (r record) boxNumber() int { return int(binary.LittleEndian.Uint16(r[r.size()-2:])) }

func (r record) setBoxNumber(n int) { binary.LittleEndian.PutUint16(r[r.size()-2:], uint16(n)) }

// packed returns the value of a record without a box. It points into the record.
func (r record) packed() Value {
	v := Value{typ: r.typ()}
	data := r[r.keyStart()+int(r[1]) : r.size() : r.size()]
	if !v.typ.textual() {
		v.items.n, data = int(data[0]), data[1:]
	}
	v.items.data, v.items.size = data, len(data)
	return v
}

// recordSize returns the size of the record that write makes of e.
func recordSize(e *entry) int {
	n := headerSize
	if e.deadline.isSet() {
		n += deadlineSize
	}
	if len(e.key) <= packedKeyMax {
		n += len(e.key)
	}
	switch {
	case e.box != nil:
		return n + 2
	case e.value.typ.textual():
		return n + e.value.items.size
	}
	return n + 1 + e.value.items.size
}

// write fills in all but the room, the number of the box and the flag handedOver.
func (r record) write(e *entry, size int) {
	r[0], r[1] = r[0]&handedOver|byte(e.value.typ), 0
	binary.LittleEndian.PutUint16(r[4:], uint16(size))
	i := headerSize
	if d := e.deadline; d.isSet() {
		r[0] |= hasDeadline
		binary.LittleEndian.PutUint64(r[i:], uint64(d.hi))
		r[i+8] = byte(d.hi - d.lo)
		i += deadlineSize
	}
	if len(e.key) <= packedKeyMax {
		r[1] = byte(len(e.key))
		i += copy(r[i:], e.key)
	} else {
		r[0] |= hasLongKey
	}
	switch items := &e.value.items; {
	case e.box != nil:
		r[0] |= isBoxed
	case e.value.typ.textual():
		copy(r[i:], items.data)
	default:
		r[i] = byte(items.n)
		copy(r[i+1:], items.data)
	}
}
