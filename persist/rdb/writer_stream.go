package rdb

import (
	"encoding/binary"
	"math/bits"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// A server's default bounds for a node of a stream.
const (
	nodeEntries = 100
	nodeBytes   = 4096
)

// nodeFiller decides where nodes end, alike for counting and for writing them.
type nodeFiller struct{ entries, bytes int }

// startsNode takes the next entry.
func (n *nodeFiller) startsNode(fields [][]byte) bool {
	size := 0
	for _, word := range fields {
		size += len(word)
	}
	starts := n.entries == 0 || n.entries == nodeEntries || n.bytes+size > nodeBytes
	if starts {
		*n = nodeFiller{}
	}
	n.entries, n.bytes = n.entries+1, n.bytes+size
	return starts
}

func (w *Writer) stream(key []byte, v shadow.Value) {
	var filler nodeFiller
	var nodes, entries, groups uint64
	var first shadow.StreamID
	for id, fields := range v.Entries() {
		if entries++; entries == 1 {
			first = id
		}
		if filler.startsNode(fields) {
			nodes++
		}
	}
	for range v.Groups() {
		groups++
	}
	// A server that loads the plain form takes its counters to be just these.
	info := v.StreamInfo()
	counted := groups > 0 || info.Added != entries || info.MaxDeleted != shadow.StreamID{}
	if counted {
		w.needs(redis7Version)
		w.begin(typeStreamCounted, key)
	} else {
		w.begin(typeStream, key)
	}
	w.length(nodes)
	w.streamNodes(v)
	w.length(entries)
	w.id(info.Last)
	if counted {
		w.id(first)
		w.id(info.MaxDeleted)
		w.length(info.Added)
	}
	w.length(groups)
	for g := range v.Groups() {
		w.group(g)
	}
}

func (w *Writer) id(id shadow.StreamID) {
	w.length(id.Millis)
	w.length(id.Seq)
}

func packID(id shadow.StreamID) (raw [rawIDSize]byte) {
	binary.BigEndian.PutUint64(raw[:], id.Millis)
	binary.BigEndian.PutUint64(raw[8:], id.Seq)
	return raw
}

func (w *Writer) streamNodes(v shadow.Value) {
	var filler nodeFiller
	var base shadow.StreamID
	var names []string // of the node's first entry
	var head, body packer
	count := 0
	endNode := func() {
		if count == 0 {
			return
		}
		head.reset()
		head.numbers(int64(count), 0, int64(len(names)))
		for _, name := range names {
			head.text([]byte(name))
		}
		head.numbers(0)
		raw := packID(base)
		w.string(raw[:])
		w.listpack(&head, &body)
	}
	for id, fields := range v.Entries() {
		if filler.startsNode(fields) {
			endNode()
			base, names, count = id, names[:0], 0
			body.reset()
			for i := 0; i < len(fields); i += 2 {
				names = append(names, string(fields[i]))
			}
		}
		count++
		same := len(fields) == 2*len(names)
		for i := 0; same && i < len(names); i++ {
			same = names[i] == string(fields[2*i])
		}
		before := body.count
		millis, seq := int64(id.Millis-base.Millis), int64(id.Seq-base.Seq)
		if same {
			body.numbers(entrySameFields, millis, seq)
		} else {
			body.numbers(0, millis, seq, int64(len(fields)/2))
		}
		for i, word := range fields {
			if !same || i%2 == 1 {
				body.text(word)
			}
		}
		body.numbers(int64(body.count - before))
	}
	endNode()
}

func (w *Writer) group(g shadow.Group) {
	w.string(g.Name)
	w.id(g.Last)
	w.length(uint64(g.Read))
	var pending, consumers uint64
	owned := map[string]uint64{}
	for p := range g.Pending() {
		pending++
		owned[string(p.Consumer)]++
	}
	w.length(pending)
	for p := range g.Pending() {
		raw := packID(p.ID)
		w.raw(raw[:])
		w.millis(p.Time)
		w.length(p.Count)
	}
	for range g.Consumers() {
		consumers++
	}
	w.length(consumers)
	for name := range g.Consumers() {
		w.string(name)
		// No log keeps when a consumer was last seen.
		w.millis(w.now)
		w.length(owned[string(name)])
		for id := range g.PendingOf(name) {
			raw := packID(id)
			w.raw(raw[:])
		}
	}
}

// packer is a run of listpack entries, without the header and the end mark.
type packer struct {
	data  []byte
	count int
}

func (p *packer) reset() { p.data, p.count = p.data[:0], 0 }

func (p *packer) numbers(numbers ...int64) {
	for _, n := range numbers {
		start := len(p.data)
		switch {
		case 0 <= n && n < 1<<7:
			p.data = append(p.data, byte(n))
		case n == int64(int16(n)):
			p.data = binary.LittleEndian.AppendUint16(append(p.data, 0xf1), uint16(n))
		case n == int64(int32(n)):
			p.data = binary.LittleEndian.AppendUint32(append(p.data, 0xf3), uint32(n))
		default:
			p.data = binary.LittleEndian.AppendUint64(append(p.data, 0xf4), uint64(n))
		}
		p.endEntry(start)
	}
}

func (p *packer) text(s []byte) {
	start := len(p.data)
	switch n := len(s); {
	case n < 1<<6:
		p.data = append(p.data, 0x80|byte(n))
	case n < 1<<12:
		p.data = binary.BigEndian.AppendUint16(p.data, 0xe000|uint16(n))
	default:
		p.data = binary.LittleEndian.AppendUint32(append(p.data, 0xf0), uint32(n))
	}
	p.data = append(p.data, s...)
	p.endEntry(start)
}

// endEntry adds the entry's size, in groups of seven bits that are read backwards.
func (p *packer) endEntry(start int) {
	size := uint64(len(p.data) - start)
	groups := 1
	if size >= 1<<7 {
		// From two groups on, servers take one more for a size of all ones.
		groups = (bits.Len64(size+1) + 6) / 7
	}
	for i := groups - 1; i >= 0; i-- {
		b := byte(size>>(7*i)) & 0x7f
		if i < groups-1 {
			b |= 0x80
		}
		p.data = append(p.data, b)
	}
	p.count++
}

// listpack writes one string that holds the entries of head and body.
func (w *Writer) listpack(head, body *packer) {
	const overhead, unknownCount = 4 + 2 + 1, 1<<16 - 1
	size := overhead + len(head.data) + len(body.data)
	w.length(uint64(size))
	w.buf = binary.LittleEndian.AppendUint32(w.buf, uint32(size))
	w.buf = binary.LittleEndian.AppendUint16(w.buf, uint16(min(head.count+body.count, unknownCount)))
	w.raw(head.data)
	w.raw(body.data)
	w.buf = append(w.buf, 0xff)
}
