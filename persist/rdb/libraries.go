package rdb

import (
	"encoding/binary"
	"errors"
	"math"
)

// libraryOpcode comes before the source of a function library.
const libraryOpcode = 245

var errNotLibrary = errors.New("it holds something other than function libraries")

// RewriteLibraries returns a payload of FUNCTION DUMP in which each library is
// what change makes of it. change may keep the code that it is given.
func RewriteLibraries(payload []byte, change func(code []byte) []byte) ([]byte, error) {
	crcAt := len(payload) - crcSize
	versionAt := crcAt - versionSize
	if versionAt < 0 {
		return nil, errTruncated
	}
	if updateCRC(0, payload[:crcAt]) != binary.LittleEndian.Uint64(payload[crcAt:]) {
		return nil, errChecksum
	}
	var out []byte
	body := memory(payload[:versionAt])
	for d := (decoder{src: &body}); len(body) > 0; {
		if opcode, err := d.byte(); err != nil || opcode != libraryOpcode {
			return nil, errNotLibrary
		}
		code, err := d.appendString(nil)
		if err != nil {
			return nil, err
		}
		code = change(code)
		out = append(appendLength(append(out, libraryOpcode), uint64(len(code))), code...)
	}
	out = append(out, payload[versionAt:crcAt]...)
	return binary.LittleEndian.AppendUint64(out, updateCRC(0, out)), nil
}

func appendLength(dst []byte, n uint64) []byte {
	switch {
	case n < 1<<6:
		return append(dst, byte(n))
	case n < 1<<14:
		return binary.BigEndian.AppendUint16(dst, 1<<14|uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(dst, 0x80), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(dst, 0x81), n)
}
