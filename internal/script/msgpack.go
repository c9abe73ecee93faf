package script

import (
	"errors"
	"math"
)

var errDamaged = errors.New("a script's trace is damaged")

type valueKind uint8

const (
	null valueKind = iota
	boolean
	numeric
	text
	list
	table
)

// value is a MessagePack scalar, or the head of a list or table.
type value struct {
	kind   valueKind
	truth  bool
	number float64
	text   []byte
	count  int // of elements or pairs
}

// unpacker reads what Lua's cmsgpack writes. After a fault it gives nulls.
type unpacker struct {
	rest    []byte
	damaged bool
}

func (u *unpacker) fail() { u.rest, u.damaged = nil, true }

func (u *unpacker) take(n uint64) []byte {
	if n > uint64(len(u.rest)) {
		u.fail()
		return nil
	}
	taken := u.rest[:n:n]
	u.rest = u.rest[n:]
	return taken
}

func (u *unpacker) unsigned(width uint64) (n uint64) {
	for _, b := range u.take(width) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (u *unpacker) head(kind valueKind, count uint64) value {
	if count > uint64(len(u.rest)) {
		u.fail()
		return value{}
	}
	return value{kind: kind, count: int(count)}
}

func (u *unpacker) next() value {
	num := func(f float64) value { return value{kind: numeric, number: f} }
	switch code := u.unsigned(1); {
	case u.damaged, code == 0xc0:
		return value{}
	case code < 0x80, code >= 0xe0:
		return num(float64(int8(code)))
	case code < 0x90:
		return u.head(table, code-0x80)
	case code < 0xa0:
		return u.head(list, code-0x90)
	case code < 0xc0:
		return value{kind: text, text: u.take(code - 0xa0)}
	case code == 0xc2, code == 0xc3:
		return value{kind: boolean, truth: code == 0xc3}
	case code == 0xca:
		return num(float64(math.Float32frombits(uint32(u.unsigned(4)))))
	case code == 0xcb:
		return num(math.Float64frombits(u.unsigned(8)))
	case 0xcc <= code && code <= 0xcf:
		return num(float64(u.unsigned(1 << (code - 0xcc))))
	case 0xd0 <= code && code <= 0xd3:
		width := uint64(1) << (code - 0xd0)
		unused := 64 - 8*width
		return num(float64(int64(u.unsigned(width)<<unused) >> unused))
	case 0xd9 <= code && code <= 0xdb:
		return value{kind: text, text: u.take(u.unsigned(1 << (code - 0xd9)))}
	case code == 0xdc, code == 0xdd:
		return u.head(list, u.unsigned(2<<(code-0xdc)))
	case code == 0xde, code == 0xdf:
		return u.head(table, u.unsigned(2<<(code-0xde)))
	}
	u.fail()
	return value{}
}

// skip passes a whole value, and returns a reader for it.
func (u *unpacker) skip() unpacker {
	start := u.rest
	for due := 1; due > 0 && !u.damaged; due-- {
		v := u.next()
		if due += v.count; v.kind == table {
			due += v.count
		}
	}
	return unpacker{rest: start[:len(start)-len(u.rest)]}
}

type pair struct {
	key   value
	value unpacker
}

func (u *unpacker) pairs(head value, dst []pair) []pair {
	for range head.count {
		key := u.skip()
		dst = append(dst, pair{key.next(), u.skip()})
	}
	return dst
}
