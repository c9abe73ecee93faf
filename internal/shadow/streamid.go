package shadow

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"strconv"
)

// A StreamID names an entry of a stream.
type StreamID struct{ Millis, Seq uint64 }

// idSize is the size of a packed id. Packed ids sort as bytes.
const idSize = 16

var maxStreamID = StreamID{math.MaxUint64, math.MaxUint64}

// ParseStreamID reads an explicit id. Its sequence number may be left out.
func ParseStreamID(arg []byte) (id StreamID, ok bool) {
	millis, seq, whole := bytes.Cut(arg, []byte{'-'})
	var err error
	if id.Millis, err = strconv.ParseUint(string(millis), 10, 64); err == nil && whole {
		id.Seq, err = strconv.ParseUint(string(seq), 10, 64)
	}
	return id, err == nil
}

func parseID(arg []byte) (StreamID, error) {
	if id, ok := ParseStreamID(arg); ok {
		return id, nil
	}
	return StreamID{}, errSyntax
}

// parseIDOrEnd also takes "-" and "+".
func parseIDOrEnd(arg []byte) (StreamID, error) {
	switch string(arg) {
	case "-":
		return StreamID{}, nil
	case "+":
		return maxStreamID, nil
	}
	return parseID(arg)
}

// Compare orders ids.
func (id StreamID) Compare(other StreamID) int {
	return cmp.Or(cmp.Compare(id.Millis, other.Millis), cmp.Compare(id.Seq, other.Seq))
}

func (id StreamID) before(other StreamID) bool { return id.Compare(other) < 0 }

// next wraps round to 0-0 after the greatest id.
func (id StreamID) next() StreamID {
	if id.Seq++; id.Seq == 0 {
		id.Millis++
	}
	return id
}

func (id StreamID) String() string { return string(id.appendText(nil)) }

func (id StreamID) appendText(dst []byte) []byte {
	return strconv.AppendUint(append(strconv.AppendUint(dst, id.Millis, 10), '-'), id.Seq, 10)
}

func (id StreamID) appendPacked(dst []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, id.Millis), id.Seq)
}

// unpackID reads the id that b ends with.
func unpackID(b []byte) StreamID {
	b = b[len(b)-idSize:]
	return StreamID{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

// id returns an id as text, valid until the call ends.
func (c *call) id(id StreamID) []byte {
	start := len(c.digits)
	c.digits = id.appendText(c.digits)
	return c.digits[start:]
}
