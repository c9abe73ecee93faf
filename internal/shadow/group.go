package shadow

import (
	"bytes"
	"encoding/binary"
	"iter"
)

// A Group is a consumer group of a stream. It has no times at which consumers
// were last seen, since no command can log them.
type Group struct {
	Name []byte
	Last StreamID // the last id delivered
	Read int64    // entries read, or UnknownRead

	state *streamState
}

// Pending is an entry that was delivered and not acknowledged. The entry itself
// may have been deleted since.
type Pending struct {
	ID       StreamID
	Consumer []byte
	// Time is that of the last delivery, in Unix milliseconds. It is later than the
	// backend's by no more than the flight of the command.
	Time  int64
	Count uint64
}

// A delivery is the state of a pending entry.
type delivery struct {
	consumer []byte
	at       interval
	count    uint64
}

func (d delivery) appendPacked(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint64(dst, uint64(d.at.hi))
	dst = binary.AppendUvarint(dst, uint64(d.at.hi-d.at.lo))
	return append(binary.AppendUvarint(dst, d.count), d.consumer...)
}

func unpackDelivery(b []byte) delivery {
	hi := int64(binary.LittleEndian.Uint64(b))
	width, n := binary.Uvarint(b[8:])
	count, m := binary.Uvarint(b[8+n:])
	return delivery{b[8+n+m:], interval{hi - int64(width), hi}, count}
}

// A keyBuffer keeps the keys made of names of a usual length off the heap.
type keyBuffer [160]byte

// appendName appends a name in a form that begins no other name's.
func appendName(dst, name []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(name))), name...)
}

func (g Group) prefix(buf *keyBuffer) []byte { return appendName(buf[:0], g.Name) }

func (g Group) consumerPrefix(buf *keyBuffer, consumer []byte) []byte {
	return appendName(g.prefix(buf), consumer)
}

func (s *streamState) unpackGroup(name, packed []byte) Group {
	return Group{Name: name, Last: unpackID(packed), Read: int64(binary.LittleEndian.Uint64(packed)), state: s}
}

func (s *streamState) group(name []byte) (Group, bool) {
	if _, packed, found := s.groups.find(name); found {
		return s.unpackGroup(name, packed), true
	}
	return Group{}, false
}

// store writes Last and Read to the stream, and reports whether that changed it.
func (g Group) store() bool {
	var packed [8 + idSize]byte
	_, changed := g.state.groups.put(g.Name, g.Last.appendPacked(binary.LittleEndian.AppendUint64(packed[:0], uint64(g.Read))))
	return changed
}

func (g Group) destroy() {
	var buf keyBuffer
	g.state.groups.drop(g.Name)
	for _, t := range [...]*tree{&g.state.consumers, &g.state.pending, &g.state.assigned} {
		t.remove(t.prefixed(g.prefix(&buf)))
	}
}

func (g Group) hasConsumer(name []byte) bool {
	var buf keyBuffer
	_, _, found := g.state.consumers.find(append(g.prefix(&buf), name...))
	return found
}

func (g Group) addConsumer(name []byte) bool {
	var buf keyBuffer
	added, _ := g.state.consumers.put(append(g.prefix(&buf), name...), nil)
	return added
}

// dropConsumer returns how many pending entries went with it.
func (g Group) dropConsumer(name []byte) (pending int, found bool) {
	var buf keyBuffer
	if !g.state.consumers.drop(append(g.prefix(&buf), name...)) {
		return 0, false
	}
	from, to := g.state.assigned.prefixed(g.consumerPrefix(&buf, name))
	for r := g.state.assigned.from(from); r.rank < to; {
		key, _ := r.next()
		g.state.pending.drop(unpackID(key).appendPacked(g.prefix(&buf)))
	}
	g.state.assigned.remove(from, to)
	return to - from, true
}

// delivery looks a pending entry up. Its consumer is valid until the next write.
func (g Group) delivery(id StreamID) (delivery, bool) {
	var buf keyBuffer
	if _, packed, found := g.state.pending.find(id.appendPacked(g.prefix(&buf))); found {
		return unpackDelivery(packed), true
	}
	return delivery{}, false
}

// deliver makes an entry pending, and reports whether that changed anything.
func (g Group) deliver(id StreamID, d delivery) bool {
	var key, value keyBuffer
	if old, found := g.delivery(id); !found || !bytes.Equal(old.consumer, d.consumer) {
		if found {
			g.state.assigned.drop(id.appendPacked(g.consumerPrefix(&key, old.consumer)))
		}
		g.state.assigned.put(id.appendPacked(g.consumerPrefix(&key, d.consumer)), nil)
	}
	_, changed := g.state.pending.put(id.appendPacked(g.prefix(&key)), d.appendPacked(value[:0]))
	return changed
}

// acknowledge reports whether the entry was pending.
func (g Group) acknowledge(id StreamID) bool {
	var buf keyBuffer
	d, found := g.delivery(id)
	if found {
		g.state.assigned.drop(id.appendPacked(g.consumerPrefix(&buf, d.consumer)))
		g.state.pending.drop(id.appendPacked(g.prefix(&buf)))
	}
	return found
}

// pendingFrom returns the group's first pending id that is not below start.
func (g Group) pendingFrom(start StreamID) (StreamID, bool) {
	var buf keyBuffer
	key := start.appendPacked(g.prefix(&buf))
	if rank, _, _ := g.state.pending.find(key); rank < g.state.pending.n {
		if next, _ := g.state.pending.at(rank); bytes.HasPrefix(next, key[:len(key)-idSize]) {
			return unpackID(next), true
		}
	}
	return StreamID{}, false
}

// Groups yields the groups of a Stream, sorted by name.
func (v Value) Groups() iter.Seq[Group] {
	return func(yield func(Group) bool) {
		s, ok := streamOf(&v)
		if !ok {
			return
		}
		for name, packed := range s.groups.all() {
			if !yield(s.unpackGroup(name, packed)) {
				return
			}
		}
	}
}

// Consumers yields the names of the group's consumers, sorted.
func (g Group) Consumers() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		prefix := g.prefix(new(keyBuffer))
		from, to := g.state.consumers.prefixed(prefix)
		for r := g.state.consumers.from(from); r.rank < to; {
			if key, _ := r.next(); !yield(key[len(prefix):]) {
				return
			}
		}
	}
}

// Pending yields the group's pending entries in order.
func (g Group) Pending() iter.Seq[Pending] {
	return func(yield func(Pending) bool) {
		var buf keyBuffer
		from, to := g.state.pending.prefixed(g.prefix(&buf))
		for r := g.state.pending.from(from); r.rank < to; {
			key, packed := r.next()
			if d := unpackDelivery(packed); !yield(Pending{unpackID(key), d.consumer, d.at.hi, d.count}) {
				return
			}
		}
	}
}

// PendingOf yields the ids that are pending with one consumer, in order.
func (g Group) PendingOf(consumer []byte) iter.Seq[StreamID] {
	return g.assignedFrom(consumer, StreamID{})
}

// assignedFrom lets the caller deliver the entries again to the same consumer.
func (g Group) assignedFrom(consumer []byte, start StreamID) iter.Seq[StreamID] {
	return func(yield func(StreamID) bool) {
		var buf keyBuffer
		key := start.appendPacked(g.consumerPrefix(&buf, consumer))
		rank, _, _ := g.state.assigned.find(key)
		for r := g.state.assigned.from(rank); r.more(); {
			if next, _ := r.next(); !bytes.HasPrefix(next, key[:len(key)-idSize]) || !yield(unpackID(next)) {
				return
			}
		}
	}
}

// prefixed returns the ranks [from, to) of a sorted tree's keys that begin with prefix.
func (t *tree) prefixed(prefix []byte) (from, to int) {
	from, _, _ = t.find(prefix)
	to, _, _ = t.search(func(key, _ []byte) bool { return bytes.Compare(key[:min(len(key), len(prefix))], prefix) > 0 })
	return from, to
}
