package script

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// Call is one command that a script ran.
type Call struct {
	Args  [][]byte
	Reply resp.Reply
	// Length is the reply to an XLEN right behind an XADD with ~, or empty.
	Length resp.Reply
	// Inexact says that Lua could not hold the reply, as with an integer beyond 2^53.
	Inexact bool
}

// Reader decodes traces. The zero Reader is ready, and reuses its memory.
type Reader struct {
	call            Call
	numbers, frames []byte
}

// maxIdle bounds the memory that one large call leaves behind.
const maxIdle = 4 << 10

// Read gives visit the calls of a trace in order, each valid until visit returns.
func (r *Reader) Read(trace []byte, d Dialect, visit func(*Call)) error {
	defer r.release()
	for u := (unpacker{rest: trace}); len(u.rest) > 0; {
		r.readArgs(&u, d)
		r.call.Inexact = false
		r.frames = r.appendReply(r.frames[:0], &u, 0)
		n := len(r.frames)
		if length := u.skip(); len(length.rest) > 0 && length.rest[0] != 0xc0 {
			r.frames = r.appendReply(r.frames, &length, 0)
		}
		if u.damaged {
			return errDamaged
		}
		r.call.Reply, r.call.Length = r.frames[:n:n], r.frames[n:]
		visit(&r.call)
	}
	return nil
}

func (r *Reader) release() {
	if max(cap(r.call.Args), cap(r.numbers), cap(r.frames)) > maxIdle {
		*r = Reader{}
	}
	clear(r.call.Args)
}

func (r *Reader) readArgs(u *unpacker, d Dialect) {
	clear(r.call.Args)
	r.call.Args, r.numbers = r.call.Args[:0], r.numbers[:0]
	head := u.next()
	if head.kind != list || head.count == 0 {
		u.fail()
		return
	}
	for range head.count {
		arg := u.next()
		if arg.kind == boolean {
			arg = value{kind: numeric, number: math.Copysign(0, -1)}
		}
		if arg.kind == numeric {
			start := len(r.numbers)
			r.numbers = d.appendNumber(r.numbers, arg.number)
			arg.text = slices.Clip(r.numbers[start:])
		} else if arg.kind != text {
			u.fail()
		}
		r.call.Args = append(r.call.Args, arg.text)
	}
}

const (
	nullFrame = "$-1\r\n"
	// maxNesting is beyond the depth at which cmsgpack gives up.
	maxNesting = 32
)

// appendReply undoes the server's conversion of a reply to Lua. The tables that
// RESP3 gives name their own type, so redis.setresp needs no entry in the trace.
func (r *Reader) appendReply(dst []byte, u *unpacker, depth int) []byte {
	if depth > maxNesting {
		u.fail()
	}
	switch v := u.next(); v.kind {
	case text:
		return resp.AppendBulk(dst, v.text)
	case numeric:
		r.call.Inexact = r.call.Inexact || math.Abs(v.number) >= 1<<53
		return resp.AppendInt(dst, int64(v.number))
	case list:
		dst = resp.AppendArray(dst, v.count)
		for range v.count {
			dst = r.appendReply(dst, u, depth+1)
		}
		return dst
	case table:
		var few [2]pair
		return r.appendTable(dst, u.pairs(v, few[:0]), depth+1)
	case boolean:
		r.call.Inexact = r.call.Inexact || v.truth
	case null:
	}
	return append(dst, nullFrame...)
}

func (r *Reader) appendTable(dst []byte, pairs []pair, depth int) []byte {
	if len(pairs) > 0 && pairs[0].key.kind == numeric {
		return r.appendSparse(dst, pairs, depth)
	}
	for _, p := range pairs {
		switch inner := p.value; string(p.key.text) {
		case "ok":
			return append(append(append(dst, '+'), inner.next().text...), "\r\n"...)
		case "err":
			return resp.AppendError(dst, string(inner.next().text))
		case "double":
			return appendDouble(dst, inner.next().number)
		case "set":
			return r.appendEntries(dst, resp.Set, inner, depth)
		case "map":
			return r.appendEntries(dst, resp.Map, inner, depth)
		}
	}
	r.call.Inexact = true
	return append(dst, nullFrame...)
}

func appendDouble(dst []byte, f float64) []byte {
	dst = append(dst, byte(resp.Double))
	switch {
	case math.IsInf(f, 1):
		return append(dst, "inf\r\n"...)
	case math.IsInf(f, -1):
		return append(dst, "-inf\r\n"...)
	}
	return append(strconv.AppendFloat(dst, f, 'g', -1, 64), "\r\n"...)
}

// appendSparse writes an array in which the nulls of RESP3 left holes. Those at
// its end are lost, which the shadow takes for a contradiction.
func (r *Reader) appendSparse(dst []byte, pairs []pair, depth int) []byte {
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.key.number, b.key.number) })
	// A write's reply has at most an element per argument that can be null.
	size := pairs[len(pairs)-1].key.number
	if !(size >= 1 && size <= float64(len(pairs)+len(r.call.Args))) {
		r.call.Inexact = true
		return append(dst, nullFrame...)
	}
	dst = resp.AppendArray(dst, int(size))
	for i := 1; i <= int(size); i++ {
		if pairs[0].key.number != float64(i) {
			dst = append(dst, nullFrame...)
			continue
		}
		inner := pairs[0].value
		dst, pairs = r.appendReply(dst, &inner, depth), pairs[1:]
	}
	return dst
}

// appendEntries writes a set or map. Lua forgot its order, which for the one
// write that returns a map, XREADGROUP, is that of the keys among the arguments.
func (r *Reader) appendEntries(dst []byte, kind resp.Kind, u unpacker, depth int) []byte {
	var pairs []pair
	if head := u.next(); head.kind == table {
		pairs = u.pairs(head, nil)
	} else if head.count > 0 {
		r.call.Inexact = true
	}
	if kind == resp.Map {
		streams := slices.IndexFunc(r.call.Args, func(arg []byte) bool { return resp.Is(arg, "streams") })
		position := func(p pair) int {
			return slices.IndexFunc(r.call.Args[streams+1:], func(arg []byte) bool { return bytes.Equal(arg, p.key.text) })
		}
		slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(position(a), position(b)) })
	}
	dst = resp.AppendHeader(dst, kind, int64(len(pairs)))
	for _, p := range pairs {
		r.call.Inexact = r.call.Inexact || p.key.kind != text
		if dst = resp.AppendBulk(dst, p.key.text); kind == resp.Map {
			dst = r.appendReply(dst, &p.value, depth)
		}
	}
	return dst
}
