package rdb

import (
	"encoding/binary"
	"errors"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

var (
	errStreamNode = errors.New("bad stream node")
	errStream     = errors.New("the ids or counts of a stream do not fit its entries")
	errGroup      = errors.New("a group, consumer or pending entry occurs twice or belongs to nothing")
)

// A streamFormat is one of the layouts of a stream, each of which adds to the last.
type streamFormat int

const (
	streamPlain     streamFormat = iota
	streamCounted                // entries added and read, the first id and the greatest deleted one
	streamWithTimes              // when each consumer was last active
)

const rawIDSize = 16

// The flags of an entry in a node.
const (
	entryDeleted    = 1
	entrySameFields = 2
)

// A streamReader keeps its first error, after which it reads only zeros.
type streamReader struct {
	d       *decoder
	format  streamFormat
	builder *shadow.StreamBuilder
	entries uint64
	node    streamNode
	scratch []byte
	err     error
}

func readStream(format streamFormat) valueReader {
	return func(d *decoder) (shadow.Value, error) {
		r := streamReader{d: d, format: format, builder: shadow.NewStreamBuilder()}
		r.repeat(r.readNode)
		r.readInfo()
		if r.repeat(r.readGroup); r.err != nil {
			return shadow.Value{}, r.err
		}
		return r.builder.Value(), nil
	}
}

func (r *streamReader) require(holds bool, otherwise error) {
	if r.err == nil && !holds {
		r.err = otherwise
	}
}

func (r *streamReader) repeat(read func()) {
	for n := r.length(); r.err == nil && n > 0; n-- {
		read()
	}
}

func (r *streamReader) length() (n uint64) {
	if r.err == nil {
		n, r.err = r.d.length()
	}
	return n
}

func (r *streamReader) time() (t int64) {
	if r.err == nil {
		t, r.err = r.d.time()
	}
	return t
}

// string is valid until the next call.
func (r *streamReader) string() []byte {
	if r.err == nil {
		r.scratch, r.err = r.d.appendString(r.scratch[:0])
	}
	return r.scratch
}

func (r *streamReader) id() shadow.StreamID {
	return shadow.StreamID{Millis: r.length(), Seq: r.length()}
}

func (r *streamReader) rawID() shadow.StreamID {
	var b []byte
	if r.err == nil {
		b, r.err = r.d.src.take(rawIDSize)
	}
	return r.unpackID(b)
}

func (r *streamReader) unpackID(b []byte) shadow.StreamID {
	if r.require(len(b) == rawIDSize, errStreamNode); r.err != nil {
		return shadow.StreamID{}
	}
	return shadow.StreamID{Millis: binary.BigEndian.Uint64(b), Seq: binary.BigEndian.Uint64(b[8:])}
}

// readNode reads a listpack of entries. They give their ids relative to the
// node's, and may leave out their field names if those are the node's.
func (r *streamReader) readNode() {
	base, n := r.unpackID(r.string()), &r.node
	if blob := r.string(); r.err == nil {
		r.err = n.load(blob)
	}
	if r.err != nil {
		return
	}
	live, deleted := n.number(), n.number()
	names := n.take(n.number())
	r.require(n.number() == 0, errStreamNode)
	var paired [][]byte
	for len(n.rest) > 0 && r.err == nil {
		before, flags := len(n.rest), n.number()
		id := shadow.StreamID{Millis: base.Millis + uint64(n.number()), Seq: base.Seq + uint64(n.number())}
		fields := paired[:0]
		if flags&entrySameFields != 0 {
			for i, value := range n.take(int64(len(names))) {
				fields = append(fields, names[i], value)
			}
			paired = fields
		} else {
			fields = n.take(2 * n.number())
		}
		size := int64(before - len(n.rest))
		r.require(n.number() == size && !n.bad, errStreamNode)
		if flags&entryDeleted != 0 {
			deleted--
			continue
		}
		live--
		r.entries++
		r.require(r.builder.AddEntry(id, fields), errStream)
	}
	r.require(live == 0 && deleted == 0 && !n.bad, errStreamNode)
}

func (r *streamReader) readInfo() {
	r.require(r.length() == r.entries, errStream)
	info := shadow.StreamInfo{Last: r.id(), Added: r.entries}
	if r.format >= streamCounted {
		r.id() // the first, which the entries tell too
		info.MaxDeleted, info.Added = r.id(), r.length()
	}
	r.require(r.builder.SetInfo(info), errStream)
}

// readGroup reads the group's pending entries, and then the consumers that own them.
func (r *streamReader) readGroup() {
	name, last := r.string(), r.id()
	read := r.builder.ReadUpTo(last)
	if r.format >= streamCounted {
		read = int64(r.length())
	}
	r.require(r.builder.AddGroup(name, last, read), errGroup)
	unowned := map[shadow.StreamID]shadow.Pending{}
	r.repeat(func() {
		p := shadow.Pending{ID: r.rawID(), Time: r.time(), Count: r.length()}
		_, twice := unowned[p.ID]
		r.require(!twice, errGroup)
		unowned[p.ID] = p
	})
	r.repeat(func() {
		consumer := r.string()
		r.require(r.builder.AddConsumer(consumer), errGroup)
		if r.time(); r.format >= streamWithTimes {
			r.time()
		}
		r.repeat(func() {
			p, found := unowned[r.rawID()]
			p.Consumer = consumer
			r.require(found && r.builder.AddPending(p), errGroup)
			delete(unowned, p.ID)
		})
	})
	r.require(len(unowned) == 0, errGroup)
}

// A streamNode hands out the entries of one listpack in turn.
type streamNode struct {
	text      []byte
	all, rest [][]byte
	bad       bool
}

func (n *streamNode) load(blob []byte) error {
	n.text, n.all = n.text[:0], n.all[:0]
	err := walkListpack(blob, func(entry []byte) error {
		n.text = append(n.text, entry...)
		n.all = append(n.all, n.text[len(n.text)-len(entry):])
		return nil
	})
	n.rest = n.all
	return err
}

func (n *streamNode) take(count int64) (taken [][]byte) {
	if count < 0 || count > int64(len(n.rest)) {
		n.bad, n.rest = true, nil
		return nil
	}
	taken, n.rest = n.rest[:count], n.rest[count:]
	return taken
}

func (n *streamNode) number() int64 {
	for _, entry := range n.take(1) {
		if number, err := strconv.ParseInt(string(entry), 10, 64); err == nil {
			return number
		}
	}
	n.bad = true
	return 0
}
