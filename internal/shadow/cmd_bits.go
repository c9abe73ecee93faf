package shadow

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var bitMirrors = []mirror{
	{name: "setbit", run: setbit},
	{name: "bitfield", run: bitfield},
	{name: "bitop", run: bitop, stores: true},
}

// A bitRange is up to 64 bits of a string, counted from the highest of its first byte.
type bitRange struct {
	offset int64
	width  int64
}

func (r bitRange) valid() bool { return 0 <= r.offset && r.offset/8 <= maxOffset }

// bytes returns the bytes [from, to) that the range touches.
func (r bitRange) bytes() (from, to int) { return int(r.offset / 8), int((r.offset + r.width + 7) / 8) }

// window returns the bytes that the range touches, which are zero beyond the text's end.
func (r bitRange) window(t *text) (w [9]byte) {
	from, to := r.bytes()
	for i := from; i < min(to, t.size); i++ {
		w[i-from] = t.span(i)[0]
	}
	return w
}

func (r bitRange) get(t *text) uint64 {
	w, skip := r.window(t), r.offset%8
	return (binary.BigEndian.Uint64(w[:])<<skip | uint64(w[8])>>(8-skip)) >> (64 - r.width)
}

// set stores the low bits of value, and lengthens the text if it has to.
func (r bitRange) set(t *text, value uint64) {
	w, skip := r.window(t), r.offset%8
	flips := (r.get(t) ^ value) << (64 - r.width)
	binary.BigEndian.PutUint64(w[:], binary.BigEndian.Uint64(w[:])^flips>>skip)
	w[8] ^= byte(flips << (8 - skip))
	if from, to := r.bytes(); flips != 0 || to > t.size {
		t.write(from, w[:to-from])
	}
}

func setbit(c *call) error {
	offset, okOffset := resp.ParseInt(c.args[2])
	bit, okBit := resp.ParseInt(c.args[3])
	r := bitRange{offset, 1}
	if !okOffset || !okBit || !r.valid() || bit&^1 != 0 {
		return errSyntax
	}
	e, err := c.ensure(c.args[1], String)
	if err != nil {
		return err
	}
	t := textOf(e.value)
	old, size := r.get(t), t.size
	if r.set(t, uint64(bit)); old != uint64(bit) || t.size != size {
		c.save(e)
		c.logAsSent()
	}
	return c.expectInt(int64(old))
}

type bitVerb uint8

const (
	bitGet bitVerb = iota
	bitSet
	bitIncrBy
	bitOverflow
)

var bitVerbs = []string{bitGet: "get", bitSet: "set", bitIncrBy: "incrby", bitOverflow: "overflow"}

type overflowMode uint8

const (
	overflowWrap overflowMode = iota
	overflowSat
	overflowFail
)

var overflowModes = []string{overflowWrap: "wrap", overflowSat: "sat", overflowFail: "fail"}

// keywordIndex returns the place of arg among the keywords, or -1.
func keywordIndex(arg []byte, keywords []string) int {
	return slices.IndexFunc(keywords, func(word string) bool { return resp.Is(arg, word) })
}

// cString returns what C's string functions see of an argument.
func cString(arg []byte) []byte {
	before, _, _ := bytes.Cut(arg, []byte{0})
	return before
}

// A bitStep is one operation of BITFIELD.
type bitStep struct {
	bitRange
	verb     bitVerb
	overflow overflowMode
	signed   bool
	operand  int64
	before   uint64 // what the range held before the whole command
}

func parseBitSteps(args [][]byte, steps []bitStep) ([]bitStep, error) {
	arity := [...]int{bitGet: 3, bitSet: 4, bitIncrBy: 4, bitOverflow: 2}
	overflow := overflowWrap
	for len(args) > 0 {
		verb := keywordIndex(args[0], bitVerbs)
		if verb < 0 || len(args) < arity[verb] {
			return nil, errSyntax
		}
		step := bitStep{verb: bitVerb(verb), overflow: overflow}
		switch {
		case step.verb == bitOverflow:
			mode := keywordIndex(args[1], overflowModes)
			if mode < 0 {
				return nil, errSyntax
			}
			overflow = overflowMode(mode)
		case step.parse(args[1:arity[verb]]):
			steps = append(steps, step)
		default:
			return nil, errSyntax
		}
		args = args[arity[verb]:]
	}
	return steps, nil
}

// parse reads a type, an offset and perhaps an operand.
func (s *bitStep) parse(args [][]byte) (ok bool) {
	typ := cString(args[0])
	if len(typ) == 0 || typ[0] != 'i' && typ[0] != 'u' {
		return false
	}
	s.signed = typ[0] == 'i'
	if s.width, ok = resp.ParseInt(typ[1:]); !ok || s.width < 1 || s.width > 64 || s.width == 64 && !s.signed {
		return false
	}
	offset, inWidths := bytes.CutPrefix(args[1], []byte("#"))
	if s.offset, ok = resp.ParseInt(offset); inWidths {
		s.offset *= s.width
	}
	if ok && s.verb != bitGet {
		s.operand, ok = resp.ParseInt(args[2])
	}
	return ok && s.valid()
}

// number returns the integer that the low bits of raw stand for.
func (s *bitStep) number(raw uint64) int64 {
	spare := 64 - s.width
	if s.signed {
		return int64(raw<<spare) >> spare
	}
	return int64(raw << spare >> spare)
}

// next returns what a write makes of old, or false if it fails.
func (s *bitStep) next(old int64) (int64, bool) {
	low, high := int64(0), int64(math.MaxInt64)>>max(63-s.width, 0)
	if s.signed {
		high = math.MaxInt64 >> (64 - s.width)
		low = -high - 1
	}
	value := s.operand
	var above bool
	switch {
	case s.verb == bitIncrBy:
		value += old
		above = s.operand > 0
	case s.signed:
		// A server takes a value for too high if its distance from the top is
		// negative, which for the very lowest values it is by wrapping around.
		above = high-value < 0
	default:
		above = true // a negative value is read as a huge one
	}
	wrapped := s.verb == bitIncrBy && (value < old) != (s.operand < 0)
	switch {
	case !wrapped && low <= value && value <= high, s.overflow == overflowWrap:
		return s.number(uint64(value)), true
	case s.overflow == overflowFail:
		return 0, false
	case above:
		return high, true
	}
	return low, true
}

// run returns the step's reply, which is null if it fails.
func (s *bitStep) run(t *text) (answer int64, ok bool) {
	old := s.get(t)
	if answer = s.number(old); s.verb == bitGet {
		return answer, true
	}
	value, ok := s.next(answer)
	if !ok {
		s.set(t, old) // the string grows all the same
		return 0, false
	}
	if s.set(t, uint64(value)); s.verb == bitIncrBy {
		answer = value
	}
	return answer, true
}

func bitfield(c *call) error {
	var few [8]bitStep
	steps, err := parseBitSteps(c.args[2:], few[:0])
	if err != nil {
		return err
	}
	e, err := c.ensure(c.args[1], String)
	if err != nil {
		return err
	}
	t := textOf(e.value)
	for i := range steps {
		steps[i].before = steps[i].get(t)
	}
	size, replies, agrees := t.size, scalars{c.reply}, c.reply.Kind() == resp.Array
	for i := range steps {
		answer, ok := steps[i].run(t)
		reply := replies.next()
		got, isInt := reply.Int()
		// A script in RESP3 loses the nulls at the end of an array.
		agrees = agrees && (ok && isInt && got == answer || !ok && (reply.IsNull() || len(reply) == 0))
	}
	// A later step may have undone an earlier one.
	if t.size != size || slices.ContainsFunc(steps, func(s bitStep) bool { return s.get(t) != s.before }) {
		c.save(e)
		c.logAsSent()
	}
	return c.expect(agrees && replies.done())
}

type bitOperator uint8

const (
	bitAnd bitOperator = iota
	bitOr
	bitXor
	bitNot
)

var bitOperators = []string{bitAnd: "and", bitOr: "or", bitXor: "xor", bitNot: "not"}

func (op bitOperator) apply(a, b uint64) uint64 {
	switch op {
	case bitAnd:
		return a & b
	case bitOr:
		return a | b
	case bitXor:
		return a ^ b
	}
	return ^b
}

// fold combines source into result, which is at least as long.
func (op bitOperator) fold(result []byte, source Value) {
	word := binary.NativeEndian
	for chunk := range source.Chunks() {
		for ; len(chunk) >= 8; result, chunk = result[8:], chunk[8:] {
			word.PutUint64(result, op.apply(word.Uint64(result), word.Uint64(chunk)))
		}
		for i, b := range chunk {
			result[i] = byte(op.apply(uint64(result[i]), uint64(b)))
		}
		result = result[len(chunk):]
	}
	if op == bitAnd {
		clear(result)
	}
}

func bitop(c *call) error {
	index, keys := keywordIndex(c.args[1], bitOperators), c.args[3:]
	op := bitOperator(index)
	if index < 0 || op == bitNot && len(keys) > 1 {
		return errSyntax
	}
	var result []byte
	for i, key := range keys {
		e, err := c.read(key, String)
		if err != nil {
			return err
		}
		result = append(result, make([]byte, max(e.value.Len()-len(result), 0))...)
		if i == 0 && op == bitAnd {
			bitOr.fold(result, *e.value)
		} else {
			op.fold(result, *e.value)
		}
		c.release()
	}
	var value Value
	if len(result) > 0 {
		value = Value{typ: String, items: tree(flatText(result, true))}
	}
	if c.storeResult(c.args[2], value) {
		c.logAsSent()
	}
	return c.expectCount(len(result))
}
