package shadow

import (
	"bytes"
	"math"
	"math/big"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// maxNumeral is the length beyond which Redis takes no string for a number.
const maxNumeral = 5 << 10

var zero = []byte("0")

func addInt(old []byte, delta int64) (int64, error) {
	n, ok := resp.ParseInt(old)
	if sum := n + delta; ok && (sum < n) == (delta < 0) {
		return sum, nil
	}
	return 0, errNotNumber
}

// addFloat returns the result of INCRBYFLOAT or HINCRBYFLOAT. Redis adds in long
// double, whose width depends on its processor, so the reply decides, and is only
// checked for being near.
func (c *call) addFloat(old, delta []byte) ([]byte, error) {
	if c.replaying() {
		return addLongDouble(old, delta)
	}
	sum := c.reply.Bytes()
	x, okX := resp.ParseFloat(old)
	y, okY := resp.ParseFloat(delta)
	got, okSum := resp.ParseFloat(sum)
	switch {
	case !isBulk(c.reply):
		return nil, errMismatch
	case !okX || !okY || !okSum:
		// Beyond the range of a double, or not numbers at all.
		_, err := addLongDouble(old, delta)
		return sum, err
	}
	const relative, lastDecimal = 1e-14, 1e-17
	return sum, c.expect(math.Abs(x+y-got) <= relative*(math.Abs(x)+math.Abs(y))+lastDecimal)
}

// addLongDouble adds and prints as Redis does on amd64.
func addLongDouble(a, b []byte) ([]byte, error) {
	x, okX := parseLongDouble(a)
	y, okY := parseLongDouble(b)
	if !okX || !okY || x.Add(x, y).MantExp(nil) > maxLongDoubleExponent {
		return nil, errNotNumber
	}
	const decimals = 17
	sum := bytes.TrimSuffix(bytes.TrimRight(x.Append(nil, 'f', decimals), "0"), []byte("."))
	if string(sum) == "-0" {
		return zero, nil
	}
	return sum, nil
}

const (
	longDoubleBits        = 64
	maxLongDoubleExponent = 16384
)

func parseLongDouble(b []byte) (*big.Float, bool) {
	// Go reads more forms than C does: digits in groups, binary, octal, and binary
	// exponents on decimals.
	base := 10
	if bytes.ContainsAny(b, "xX") {
		base = 0
	}
	if len(b) > maxNumeral || bytes.IndexByte(b, '_') >= 0 || base == 10 && bytes.ContainsAny(b, "pP") {
		return nil, false
	}
	f, _, err := big.ParseFloat(string(b), base, longDoubleBits, big.ToNearestEven)
	if err != nil || f.IsInf() {
		return nil, false
	}
	exponent := f.MantExp(nil)
	return f, -maxLongDoubleExponent-longDoubleBits < exponent && exponent <= maxLongDoubleExponent
}
