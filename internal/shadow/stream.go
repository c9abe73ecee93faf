package shadow

import (
	"bytes"
	"iter"
	"slices"
)

// StreamInfo is what a stream remembers of entries that may be gone.
type StreamInfo struct {
	Last       StreamID // no new entry may have this id or a lower one
	MaxDeleted StreamID // by XDEL; trimming does not count
	Added      uint64
}

// A streamState extends every stream. All groups share its trees, so that
// freezing it costs the same however many groups and consumers there are.
type streamState struct {
	StreamInfo
	groups    tree // name: last delivered id, entries read
	consumers tree // group, name
	pending   tree // group, id: a delivery
	assigned  tree // group, consumer, id: an index of pending
}

func (s *streamState) freeze() extension {
	return &streamState{s.StreamInfo, s.groups.freeze(), s.consumers.freeze(), s.pending.freeze(), s.assigned.freeze()}
}

func (s *streamState) thaw() extension {
	thawed := *s
	return &thawed
}

func (s *streamState) size() int {
	const fixed = 336
	return fixed + s.groups.size + s.consumers.size + s.pending.size + s.assigned.size
}

func (s *streamState) matches(other comparableExtension, exactly bool) bool {
	o, ok := other.(*streamState)
	if !ok || s.StreamInfo != o.StreamInfo || !s.groups.equal(&o.groups) || !s.consumers.equal(&o.consumers) {
		return false
	}
	if exactly {
		return s.pending.equal(&o.pending)
	}
	return s.pending.matches(&o.pending, func(ours, theirs []byte) bool {
		a, b := unpackDelivery(ours), unpackDelivery(theirs)
		return a.count == b.count && bytes.Equal(a.consumer, b.consumer) && a.at.holds(b.at)
	})
}

// A stream is a view of a Value of that type. Its entries are pairs of a packed
// id and the packed pairs of its fields, in order.
type stream struct {
	entries *tree
	*streamState
}

func streamOf(v *Value) (stream, bool) {
	state, ok := v.more.(*streamState)
	return stream{&v.items, state}, ok
}

// rank returns how many entries are below id, and the fields of the entry that has it.
func (s stream) rank(id StreamID) (rank int, fields []byte, found bool) {
	var packed [idSize]byte
	return s.entries.find(id.appendPacked(packed[:0]))
}

// idAt returns 0-0 for a rank that does not exist.
func (s stream) idAt(rank int) StreamID {
	if rank < 0 || rank >= s.entries.n {
		return StreamID{}
	}
	id, _ := s.entries.at(rank)
	return unpackID(id)
}

func (s stream) top() StreamID { return s.idAt(s.entries.n - 1) }

// add appends an entry whose id is above Last.
func (s stream) add(id StreamID, fields []byte) {
	var packed [idSize]byte
	s.entries.insert(s.entries.n, id.appendPacked(packed[:0]), fields)
	s.Last = id
	s.Added++
}

func packFields(dst []byte, fields [][]byte) []byte {
	for ; len(fields) > 0; fields = fields[2:] {
		start, size := len(dst), pairSize(fields[0], fields[1])
		dst = slices.Grow(dst, size)[:start+size]
		putPair(dst[start:], fields[0], fields[1])
	}
	return dst
}

// UnknownRead stands for a group's count of entries read where none is known.
const UnknownRead = -1

// readUpTo works out how many entries were ever added up to id, as Redis does
// for a group that has lost count.
func (s stream) readUpTo(id StreamID) int64 {
	added, first := int64(s.Added), s.idAt(0)
	switch {
	case added == 0:
		return 0
	case id == s.Last, s.entries.n == 0 && id.before(s.Last):
		return added
	case s.Last.before(id), first.before(id), s.MaxDeleted != StreamID{} && !s.MaxDeleted.before(first):
		return UnknownRead
	case id == first:
		return added - int64(s.entries.n) + 1
	}
	return added - int64(s.entries.n)
}

// readAfter returns a group's count of entries read once it is given the entry
// id. Counting on is right only while nothing ahead has been deleted.
func (s stream) readAfter(read int64, id StreamID) int64 {
	if read != UnknownRead && s.MaxDeleted.before(id) {
		return read + 1
	}
	return s.readUpTo(id)
}

// StreamInfo describes a Stream.
func (v Value) StreamInfo() StreamInfo {
	if s, ok := streamOf(&v); ok {
		return s.StreamInfo
	}
	return StreamInfo{}
}

// Entries yields the entries of a Stream in order, each with its fields and
// their values in turn. The outer slice is reused from one entry to the next.
func (v Value) Entries() iter.Seq2[StreamID, [][]byte] {
	return func(yield func(StreamID, [][]byte) bool) {
		if v.typ != Stream {
			return
		}
		var fields [][]byte
		for id, rest := range v.items.all() {
			for fields = fields[:0]; len(rest) > 0; {
				var field, value []byte
				field, value, rest = nextPair(rest)
				fields = append(fields, field, value)
			}
			if !yield(unpackID(id), fields) {
				return
			}
		}
	}
}

func (k *Keyspace) stream(db int, key []byte) (stream, bool) {
	r, s := k.peek(db, key)
	if r == nil || r.typ() != Stream {
		return stream{}, false
	}
	return streamOf(&s.boxes[r.boxNumber()].value)
}

// LastStreamID returns the last id that a stream has generated, and whether the key is a stream.
func (k *Keyspace) LastStreamID(db int, key []byte) (StreamID, bool) {
	if s, ok := k.stream(db, key); ok {
		return s.Last, true
	}
	return StreamID{}, false
}

// GroupIsBehind reports whether a stream has entries that were not delivered to
// the group, and whether stream and group exist.
func (k *Keyspace) GroupIsBehind(db int, key, group []byte) (behind, exists bool) {
	s, ok := k.stream(db, key)
	if !ok {
		return false, false
	}
	g, ok := s.group(group)
	return ok && g.Last.before(s.top()), ok
}

// A StreamBuilder makes a Stream: first its entries, then SetInfo, then each
// group with its consumers and pending entries. It copies what it is given. A
// method that returns false was given what no stream can hold, and did nothing.
type StreamBuilder struct {
	value   Value
	stream  stream
	group   Group
	scratch []byte
}

// NewStreamBuilder starts an empty stream.
func NewStreamBuilder() *StreamBuilder {
	b := &StreamBuilder{value: Value{typ: Stream, more: new(streamState)}}
	b.stream, _ = streamOf(&b.value)
	return b
}

// AddEntry appends an entry, with its fields and their values in turn.
func (b *StreamBuilder) AddEntry(id StreamID, fields [][]byte) bool {
	if !b.stream.Last.before(id) || len(fields) == 0 || len(fields)%2 != 0 {
		return false
	}
	b.scratch = packFields(b.scratch[:0], fields)
	b.stream.add(id, b.scratch)
	return true
}

// SetInfo replaces the description that follows from the entries alone.
func (b *StreamBuilder) SetInfo(info StreamInfo) bool {
	if info.Last.before(b.stream.top()) || info.Added < uint64(b.value.Len()) {
		return false
	}
	b.stream.StreamInfo = info
	return true
}

// ReadUpTo returns the count of entries read that Redis gives a group at id when
// it loads a format that has no such count.
func (b *StreamBuilder) ReadUpTo(id StreamID) int64 { return b.stream.readUpTo(id) }

// AddGroup starts a group, to which the next consumers and pending entries belong.
func (b *StreamBuilder) AddGroup(name []byte, last StreamID, read int64) bool {
	if _, taken := b.stream.group(name); taken {
		return false
	}
	b.group = Group{Name: bytes.Clone(name), Last: last, Read: read, state: b.stream.streamState}
	return b.group.store()
}

// AddConsumer adds a consumer to the latest group.
func (b *StreamBuilder) AddConsumer(name []byte) bool { return b.group.addConsumer(name) }

// AddPending adds a pending entry to the latest group, which must have its consumer.
func (b *StreamBuilder) AddPending(p Pending) bool {
	if _, taken := b.group.delivery(p.ID); taken || p.ID == (StreamID{}) || !b.group.hasConsumer(p.Consumer) {
		return false
	}
	return b.group.deliver(p.ID, delivery{p.Consumer, exactly(p.Time), p.Count})
}

// Value returns what has been built.
func (b *StreamBuilder) Value() Value { return freeze(&b.value) }
