package rdb

import (
	"encoding/binary"
	"hash/crc64"
)

// jones is the reflected polynomial of Redis's CRC-64.
const jones = 0x95ac9329ac4bc9b5

// crcTables takes eight bytes a step. The standard library does so only for its
// own polynomials, or by rebuilding these 16 KB on every call.
var crcTables = func() *[8]crc64.Table {
	t := &[8]crc64.Table{0: *crc64.MakeTable(jones)}
	for i := 1; i < len(t); i++ {
		for b, crc := range &t[i-1] {
			t[i][b] = t[0][byte(crc)] ^ crc>>8
		}
	}
	return t
}()

const crcPart = 8 << 10

// overPart is the factor that carries a sum over a part.
var overPart = extendCRC(1<<63, crcPart)

// updateCRC extends crc, which starts at zero, over p.
func updateCRC(crc uint64, p []byte) uint64 {
	t := crcTables
	// Each step waits for the one before, so three parts are summed side by side.
	for ; len(p) >= 3*crcPart; p = p[3*crcPart:] {
		var second, third uint64
		for i, parts := 0, (*[3 * crcPart]byte)(p); i <= crcPart-8; i += 8 {
			crc = stepCRC(t, crc^binary.LittleEndian.Uint64(parts[i:]))
			second = stepCRC(t, second^binary.LittleEndian.Uint64(parts[crcPart+i:]))
			third = stepCRC(t, third^binary.LittleEndian.Uint64(parts[2*crcPart+i:]))
		}
		crc = multiply(multiply(crc, overPart)^second, overPart) ^ third
	}
	for ; len(p) >= 8; p = p[8:] {
		crc = stepCRC(t, crc^binary.LittleEndian.Uint64(p))
	}
	for _, b := range p {
		crc = t[0][byte(crc)^b] ^ crc>>8
	}
	return crc
}

func stepCRC(t *[8]crc64.Table, x uint64) uint64 {
	return t[7][byte(x)] ^ t[6][byte(x>>8)] ^ t[5][byte(x>>16)] ^ t[4][byte(x>>24)] ^
		t[3][byte(x>>32)] ^ t[2][byte(x>>40)] ^ t[1][byte(x>>48)] ^ t[0][x>>56]
}

// extendCRC is updateCRC over n zero bytes, in time that grows with log n.
func extendCRC(crc uint64, n int64) uint64 {
	// Each zero byte multiplies by x⁸. The top bit stands for x⁰.
	for factor := uint64(1) << (63 - 8); n > 0; n >>= 1 {
		if n&1 == 1 {
			crc = multiply(crc, factor)
		}
		factor = multiply(factor, factor)
	}
	return crc
}

// multiply multiplies two polynomials modulo the CRC's.
func multiply(a, b uint64) (product uint64) {
	for ; a != 0; a <<= 1 {
		product ^= b * (a >> 63)
		b = b>>1 ^ jones*(b&1)
	}
	return product
}
