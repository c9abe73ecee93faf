package shadow

import (
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// The bounds of one command of Item.AppendCommands.
const (
	batchItems = 64
	batchBytes = 1 << 20
)

// An Item is a key with all that it holds.
type Item struct {
	DB       int
	Key      []byte
	Deadline int64 // Unix milliseconds, or 0 for none
	Value    Value
	// Part is set only by a snapshot that is InParts.
	Part *Part
}

// AppendCommands appends the commands that build the item where its key is
// absent and its database selected. Each has at most 64 elements and about 1 MB,
// one large element, stream entry or string aside, and PEXPIREAT comes last. After
// each command it calls next, and goes on with the buffer that next returns.
func (it Item) AppendCommands(buf []byte, next func(buf []byte) ([]byte, error)) ([]byte, error) {
	w := itemWriter{key: it.Key, buf: buf, next: next}
	switch v := &it.Value; v.typ {
	case None:
		return buf, nil
	case String:
		w.begin("SET", 1)
		w.text(textOf(v))
	case Opaque:
		w.begin("RESTORE", 2)
		w.buf = resp.AppendBulk(w.buf, "0")
		w.text(textOf(v))
	case List:
		w.batches("RPUSH", &v.items, elementForm)
	case Set:
		w.batches("SADD", &v.items, elementForm)
	case Hash:
		w.batches("HSET", &v.items, fieldForm)
		w.fieldDeadlines(v)
	case Stream:
		w.stream(v)
	case ZSet:
		// A server may drop the sign of -0 while a set is still small, so those go last.
		if skipped := w.batches("ZADD", &v.items, scoreForm); skipped {
			w.batches("ZADD", &v.items, negativeZeroForm)
		}
	}
	if it.Deadline != 0 && w.err == nil {
		w.begin("PEXPIREAT", 1)
		w.buf = resp.AppendBulkInt(w.buf, it.Deadline)
		w.end()
	}
	return w.buf, w.err
}

// A pairForm says which pairs go into a command, and as which arguments.
type pairForm uint8

const (
	elementForm pairForm = iota
	fieldForm
	scoreForm
	negativeZeroForm
)

func (f pairForm) takes(b []byte) bool {
	return f < scoreForm || negativeZero(scoreOf(b)) == (f == negativeZeroForm)
}

func (f pairForm) width() int {
	if f == elementForm {
		return 1
	}
	return 2
}

func (f pairForm) appendPair(buf, a, b []byte) []byte {
	switch f {
	case elementForm:
		return resp.AppendBulk(buf, a)
	case fieldForm:
		return resp.AppendBulk(resp.AppendBulk(buf, a), b)
	}
	var digits [32]byte
	return resp.AppendBulk(resp.AppendBulk(buf, appendScore(digits[:0], scoreOf(b))), a)
}

type itemWriter struct {
	key  []byte
	buf  []byte
	next func(buf []byte) ([]byte, error)
	err  error
}

// begin starts a command that has n arguments after the key.
func (w *itemWriter) begin(verb string, n int) {
	w.buf = resp.AppendBulk(resp.AppendBulk(resp.AppendArray(w.buf, n+2), verb), w.key)
}

func (w *itemWriter) end() { w.buf, w.err = w.next(w.buf) }

// text ends a command with t as its last argument.
func (w *itemWriter) text(t *text) {
	// Growing once, with room for the framing, spares a large string a second copy.
	w.buf = resp.AppendHeader(slices.Grow(w.buf, t.size+32), resp.Bulk, int64(t.size))
	w.buf = append(t.appendTo(w.buf), "\r\n"...)
	w.end()
}

// batches writes the pairs that form takes, and reports whether there are others.
func (w *itemWriter) batches(verb string, t *tree, form pairForm) (skipped bool) {
	for r := t.from(0); r.more() && w.err == nil; {
		batch, n, size := r, 0, 0
		for r.more() && n < batchItems {
			ahead := r
			if a, b := ahead.next(); !form.takes(b) {
				skipped = true
			} else if size += len(a) + len(b); n > 0 && size > batchBytes {
				break
			} else {
				n++
			}
			r = ahead
		}
		if n == 0 {
			break
		}
		w.begin(verb, n*form.width())
		for batch.rank < r.rank {
			if a, b := batch.next(); form.takes(b) {
				w.buf = form.appendPair(w.buf, a, b)
			}
		}
		w.end()
	}
	return skipped
}
