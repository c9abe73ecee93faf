package rdb

import (
	"encoding/binary"
	"fmt"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	typeEarlyModule = 6
	typeModule      = 7
)

// A module's value is its id, then fields that each say what they are.
const (
	fieldEnd = iota
	fieldSigned
	fieldUnsigned
	fieldFloat
	fieldDouble
	fieldString
)

// recorder is a source that keeps what it hands out.
type recorder struct {
	source
	kept []byte
}

func (r *recorder) take(n uint64) ([]byte, error) {
	b, err := r.source.take(n)
	r.kept = append(r.kept, b...)
	return b, err
}

// readModuleValue returns the value as the payload that DUMP would give. The
// payload claims the oldest version that has such values, so any server with the
// module takes it.
func (r *Reader) readModuleValue() (shadow.Value, error) {
	rec := &recorder{source: &r.file, kept: []byte{typeModule}}
	d := decoder{src: rec}
	_, err := d.length()
	for {
		var field uint64
		if err == nil {
			field, err = d.length()
		}
		if err != nil {
			return shadow.Value{}, err
		}
		switch field {
		case fieldEnd:
			payload := binary.LittleEndian.AppendUint16(rec.kept, plainVersion)
			return shadow.OpaqueValue(binary.LittleEndian.AppendUint64(payload, updateCRC(0, payload))), nil
		case fieldSigned, fieldUnsigned:
			_, err = d.length()
		case fieldFloat:
			_, err = rec.take(4)
		case fieldDouble:
			_, err = rec.take(8)
		case fieldString:
			_, err = d.appendString(nil)
		default:
			err = fmt.Errorf("a module's value has a field of the unknown kind %d", field)
		}
	}
}

// moduleName reads the nine characters that fill all but the last ten bits of an id.
func moduleName(id uint64) string {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	var name [9]byte
	for i := range name {
		name[i] = alphabet[id>>(58-6*i)&63]
	}
	return string(name[:])
}
