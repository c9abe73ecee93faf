package rdb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	versionSize = 2
	crcSize     = 8
)

var (
	errChecksum = errors.New("the checksum does not match")
	errTrailing = errors.New("bytes follow the value")
)

// DecodeDump decodes what DUMP returned. A sound payload of a type or version
// that is not decoded gives an opaque value, so an error always means damage.
// The value shares no memory with payload.
func DecodeDump(payload []byte) (shadow.Value, error) {
	v, err := decodeDump(payload)
	if err != nil {
		return shadow.Value{}, fmt.Errorf("damaged DUMP payload: %w", err)
	}
	return v, nil
}

// DumpVersion returns the RDB version that a sound payload claims.
func DumpVersion(payload []byte) int {
	return int(binary.LittleEndian.Uint16(payload[len(payload)-crcSize-versionSize:]))
}

func decodeDump(payload []byte) (shadow.Value, error) {
	crcAt := len(payload) - crcSize
	versionAt := crcAt - versionSize
	if versionAt < 1 {
		return shadow.Value{}, errTruncated
	}
	if updateCRC(0, payload[:crcAt]) != binary.LittleEndian.Uint64(payload[crcAt:]) {
		return shadow.Value{}, errChecksum
	}
	read := readerFor(binary.LittleEndian.Uint16(payload[versionAt:]), payload[0])
	if read == nil {
		return shadow.OpaqueValue(bytes.Clone(payload)), nil
	}
	body := memory(payload[1:versionAt])
	v, err := read(&decoder{src: &body})
	if err == nil && len(body) > 0 {
		err = errTrailing
	}
	return v, err
}
