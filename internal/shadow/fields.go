package shadow

import (
	"bytes"
	"encoding/binary"
	"iter"
)

// fieldDeadlines extends a hash for as long as one of its fields has a deadline.
type fieldDeadlines struct {
	byField tree // field: the end of the interval, and its width
	byTime  tree // the end of the interval, field
}

const timeSize = 8

func (f *fieldDeadlines) freeze() extension {
	return &fieldDeadlines{f.byField.freeze(), f.byTime.freeze()}
}

func (f *fieldDeadlines) thaw() extension { return &fieldDeadlines{f.byField, f.byTime} }

func (f *fieldDeadlines) size() int {
	const fixed = 144
	return fixed + f.byField.size + f.byTime.size
}

func (f *fieldDeadlines) matches(other comparableExtension, exactly bool) bool {
	o, ok := other.(*fieldDeadlines)
	return ok && f.byField.matches(&o.byField, func(ours, theirs []byte) bool {
		return bytes.Equal(ours, theirs) || !exactly && unpackDeadline(ours).holds(unpackDeadline(theirs))
	})
}

func unpackTime(b []byte) int64 { return int64(binary.BigEndian.Uint64(b)) }

func unpackDeadline(b []byte) interval {
	hi := unpackTime(b)
	return interval{hi - int64(b[timeSize]), hi}
}

func timeKey(buf *keyBuffer, t int64, field []byte) []byte {
	return append(binary.BigEndian.AppendUint64(buf[:0], uint64(t)), field...)
}

// timed is the Value of a hash, or of any type that has no field deadlines.
type timed Value

func (h *timed) deadlines() (*fieldDeadlines, bool) {
	f, ok := h.more.(*fieldDeadlines)
	return f, ok
}

func (h *timed) deadline(field []byte) interval {
	if f, ok := h.deadlines(); ok {
		if _, packed, found := f.byField.find(field); found {
			return unpackDeadline(packed)
		}
	}
	return interval{}
}

// setDeadline takes a field that exists.
func (h *timed) setDeadline(field []byte, d interval) {
	f, ok := h.deadlines()
	if !ok {
		f = new(fieldDeadlines)
		h.more = f
	}
	var buf keyBuffer
	if old := h.deadline(field); old.isSet() {
		f.byTime.drop(timeKey(&buf, old.hi, field))
	}
	f.byTime.put(timeKey(&buf, d.hi, field), nil)
	f.byField.put(field, append(timeKey(&buf, d.hi, nil), byte(d.hi-d.lo)))
}

// clearDeadline reports whether the field had one.
func (h *timed) clearDeadline(field []byte) bool {
	old := h.deadline(field)
	if !old.isSet() {
		return false
	}
	var buf keyBuffer
	f, _ := h.deadlines()
	f.byTime.drop(timeKey(&buf, old.hi, field))
	if f.byField.drop(field); f.byField.n == 0 {
		h.more = nil
	}
	return true
}

func (h *timed) drop(field []byte) bool {
	h.clearDeadline(field)
	return h.items.drop(field)
}

// earliest returns when the first interval ends.
func (h *timed) earliest() int64 {
	if f, ok := h.deadlines(); ok {
		key, _ := f.byTime.at(0)
		return unpackTime(key)
	}
	return never
}

// last returns the interval that ends last, or none if a field has no deadline.
func (h *timed) last() interval {
	if f, ok := h.deadlines(); ok && f.byTime.n == h.items.n {
		key, _ := f.byTime.at(f.byTime.n - 1)
		return h.deadline(key[timeSize:])
	}
	return interval{}
}

// mayLoseFieldBy errs by the greatest width of an interval, to spare a search.
func (h *timed) mayLoseFieldBy(t int64) bool { return h.earliest()-MaxSlack-1 <= t }

// FieldDeadlines yields the fields of a Hash that have a deadline, in the order
// of Fields, each with its deadline in Unix milliseconds.
func (v Value) FieldDeadlines() iter.Seq2[[]byte, int64] {
	return func(yield func([]byte, int64) bool) {
		f, ok := (*timed)(&v).deadlines()
		if !ok {
			return
		}
		for field, packed := range f.byField.all() {
			if !yield(field, unpackTime(packed)) {
				return
			}
		}
	}
}

// FieldDeadline returns the deadline of a field of a Hash, or 0 for none.
func (v Value) FieldDeadline(field []byte) int64 { return (*timed)(&v).deadline(field).hi }

// SetFieldDeadline gives a field that was added a deadline in Unix milliseconds,
// which must be positive.
func (b *Builder) SetFieldDeadline(field []byte, deadline int64) {
	(*timed)(&b.value).setDeadline(field, exactly(deadline))
}

// fieldDeadlines writes one HPEXPIREAT for each batch of fields that end together.
func (w *itemWriter) fieldDeadlines(v *Value) {
	f, ok := (*timed)(v).deadlines()
	if !ok {
		return
	}
	var (
		fields [][]byte
		at     int64
		size   int
	)
	endBatch := func() {
		if len(fields) > 0 {
			w.command(append([][]byte{[]byte("HPEXPIREAT"), w.key, decimal(at), wordFields, decimal(int64(len(fields)))}, fields...)...)
		}
		fields, size = fields[:0], 0
	}
	for r := f.byTime.from(0); r.more() && w.err == nil; {
		key, _ := r.next()
		if unpackTime(key) != at || len(fields) == batchItems || size+len(key) > batchBytes {
			endBatch()
		}
		fields, at, size = append(fields, key[timeSize:]), unpackTime(key), size+len(key)
	}
	endBatch()
}
