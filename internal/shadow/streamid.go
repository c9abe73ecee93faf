package shadow

import (
	"bytes"
	"cmp"
	"strconv"
)

// A StreamID names an entry of a stream.
type StreamID struct{ Millis, Seq uint64 }

// ParseStreamID reads an explicit id. Its sequence number may be left out.
func ParseStreamID(arg []byte) (id StreamID, ok bool) {
	millis, seq, whole := bytes.Cut(arg, []byte{'-'})
	var err error
	if id.Millis, err = strconv.ParseUint(string(millis), 10, 64); err == nil && whole {
		id.Seq, err = strconv.ParseUint(string(seq), 10, 64)
	}
	return id, err == nil
}

// Compare orders ids.
func (id StreamID) Compare(other StreamID) int {
	return cmp.Or(cmp.Compare(id.Millis, other.Millis), cmp.Compare(id.Seq, other.Seq))
}

func (id StreamID) String() string {
	return strconv.FormatUint(id.Millis, 10) + "-" + strconv.FormatUint(id.Seq, 10)
}
