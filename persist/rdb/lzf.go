package rdb

import (
	"errors"
	"math"
	"slices"
)

// lzfMaxRatio is the most that LZF can expand: three bytes copy 264.
const lzfMaxRatio = 88

var errLZF = errors.New("bad LZF compression")

// appendLZF appends the expansion of in, which must have exactly size bytes.
func appendLZF(dst, in []byte, size uint64) ([]byte, error) {
	if size > uint64(len(in))*lzfMaxRatio || size > uint64(math.MaxInt-len(dst)) {
		return nil, errLZF
	}
	start, end := len(dst), len(dst)+int(size)
	dst = slices.Grow(dst, int(size))
	for len(in) > 0 {
		control := int(in[0])
		in = in[1:]
		if control < 32 {
			n := control + 1
			if n > len(in) || n > end-len(dst) {
				return nil, errLZF
			}
			dst, in = append(dst, in[:n]...), in[n:]
			continue
		}
		n := control>>5 + 2
		if n == 9 && len(in) > 0 {
			n, in = n+int(in[0]), in[1:]
		}
		if len(in) == 0 {
			return nil, errLZF
		}
		from := len(dst) - (control&31<<8 | int(in[0])) - 1
		in = in[1:]
		if from < start || n > end-len(dst) {
			return nil, errLZF
		}
		// A match may overlap its own output, which is how runs are written.
		for n > 0 {
			step := min(n, len(dst)-from)
			dst = append(dst, dst[from:from+step]...)
			n -= step
		}
	}
	if len(dst) != end {
		return nil, errLZF
	}
	return dst, nil
}
