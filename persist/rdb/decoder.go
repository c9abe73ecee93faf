package rdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
)

var (
	errTruncated = errors.New("it ends too soon")
	errScore     = errors.New("a score is not a number")
)

// A source hands out the input in order.
type source interface {
	// take returns the next n bytes, valid until the next call. n comes from
	// the input, so a source must not reserve memory on its word alone.
	take(n uint64) ([]byte, error)
}

// memory is a source that holds all its bytes.
type memory []byte

func (m *memory) take(n uint64) ([]byte, error) {
	if n > uint64(len(*m)) {
		return nil, errTruncated
	}
	b := (*m)[:n]
	*m = (*m)[n:]
	return b, nil
}

// decoder reads the lengths, strings and numbers that values are made of.
type decoder struct {
	src source
}

// What follows a length byte whose top two bits are set.
const (
	stringInt8 = iota
	stringInt16
	stringInt32
	stringLZF
)

func (d *decoder) byte() (byte, error) {
	b, err := d.src.take(1)
	if err != nil {
		return 0, err
	}
	return b[0], nil
}

// prefix reads a length, or with special set, the number of a string encoding.
func (d *decoder) prefix() (n uint64, special bool, err error) {
	first, err := d.byte()
	if err != nil {
		return 0, false, err
	}
	var more uint64
	switch {
	case first>>6 == 0:
		return uint64(first), false, nil
	case first>>6 == 3:
		return uint64(first & 0x3f), true, nil
	case first>>6 == 1:
		n, more = uint64(first&0x3f), 1
	case first == 0x80:
		more = 4
	case first == 0x81:
		more = 8
	default:
		return 0, false, fmt.Errorf("unknown length encoding %#x", first)
	}
	rest, err := d.src.take(more)
	for _, b := range rest {
		n = n<<8 | uint64(b)
	}
	return n, false, err
}

func (d *decoder) length() (uint64, error) {
	n, special, err := d.prefix()
	if special {
		return 0, errors.New("a string stands where a length belongs")
	}
	return n, err
}

// repeat reads a count and calls read that often. Each call consumes input, so
// a false count ends with the input and costs nothing more.
func (d *decoder) repeat(read func() error) error {
	n, err := d.length()
	for ; err == nil && n > 0; n-- {
		err = read()
	}
	return err
}

// time reads Unix milliseconds.
func (d *decoder) time() (int64, error) {
	b, err := d.src.take(8)
	if err != nil {
		return 0, err
	}
	return signed(b), nil
}

// appendString appends the next string, in whichever encoding, to dst.
func (d *decoder) appendString(dst []byte) ([]byte, error) {
	n, special, err := d.prefix()
	if err != nil {
		return nil, err
	}
	if !special {
		b, err := d.src.take(n)
		return append(dst, b...), err
	}
	switch n {
	case stringInt8, stringInt16, stringInt32:
		b, err := d.src.take(1 << n)
		if err != nil {
			return nil, err
		}
		return strconv.AppendInt(dst, signed(b), 10), nil
	case stringLZF:
		return d.appendCompressed(dst)
	}
	return nil, fmt.Errorf("unknown string encoding %d", n)
}

func (d *decoder) appendCompressed(dst []byte) ([]byte, error) {
	stored, err := d.length()
	if err != nil {
		return nil, err
	}
	size, err := d.length()
	if err != nil {
		return nil, err
	}
	in, err := d.src.take(stored)
	if err != nil {
		return nil, err
	}
	return appendLZF(dst, in, size)
}

// textScore reads a score as versions before 8 wrote it.
func (d *decoder) textScore() (float64, error) {
	n, err := d.byte()
	if err != nil {
		return 0, err
	}
	switch n {
	case 253:
		return 0, errScore
	case 254:
		return math.Inf(1), nil
	case 255:
		return math.Inf(-1), nil
	}
	text, err := d.src.take(uint64(n))
	if err != nil {
		return 0, err
	}
	return parseScore(text)
}

func (d *decoder) binaryScore() (float64, error) {
	b, err := d.src.take(8)
	if err != nil {
		return 0, err
	}
	score := math.Float64frombits(binary.LittleEndian.Uint64(b))
	if math.IsNaN(score) {
		return 0, errScore
	}
	return score, nil
}

func parseScore(text []byte) (float64, error) {
	score, err := strconv.ParseFloat(string(text), 64)
	if err != nil || math.IsNaN(score) {
		return 0, errScore
	}
	return score, nil
}

// signed reads a little-endian integer of one to eight bytes.
func signed(b []byte) int64 {
	n := int64(int8(b[len(b)-1]))
	for i := len(b) - 2; i >= 0; i-- {
		n = n<<8 | int64(b[i])
	}
	return n
}
