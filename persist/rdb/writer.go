package rdb

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"strconv"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// The versions that are written. Each is the oldest that holds what it is named for.
const (
	plainVersion    = 9  // Redis 5, the first with streams
	redis7Version   = 10 // functions, and the counters of streams
	fieldTTLVersion = 12 // Redis 7.4, which Valkey does not load
)

// AuxTime is the auxiliary field that dates a file, in Unix seconds.
const AuxTime = "ctime"

// A Writer writes an RDB file in the oldest version that can hold its content.
// Keys may come in any order of databases. The first error sticks.
type Writer struct {
	file    io.WriterAt
	buf     []byte
	size    int64
	sum     uint64
	version int
	db      int
	now     int64
	sizes   map[int][2]int // announced, and not yet written
	err     error
}

// NewWriter starts a file at offset 0, for data as of now.
func NewWriter(file io.WriterAt, now time.Time) *Writer {
	w := &Writer{file: file, buf: headerOf(plainVersion), version: plainVersion, db: -1, now: now.UnixMilli(), sizes: map[int][2]int{}}
	w.Aux(AuxTime, strconv.FormatInt(now.Unix(), 10))
	return w
}

func headerOf(version int) []byte { return fmt.Appendf(nil, "%s%04d", magic, version) }

func (w *Writer) needs(version int) { w.version = max(w.version, version) }

// Aux adds an auxiliary field, which servers ignore unless they know it.
func (w *Writer) Aux(name, value string) {
	w.buf = append(w.buf, opAux)
	w.string([]byte(name))
	w.string([]byte(value))
}

// Announce says about how many keys a database will get, so that a loader can make room.
func (w *Writer) Announce(db, keys, expiring int) { w.sizes[db] = [2]int{keys, expiring} }

// Library adds the source of a function library.
func (w *Writer) Library(code []byte) error {
	w.needs(redis7Version)
	w.buf = append(w.buf, opFunction)
	w.string(code)
	return w.err
}

// Item adds a key, or a part of one. A value that only RESTORE can carry gives an error that
// matches errors.ErrUnsupported.
func (w *Writer) Item(it shadow.Item) error {
	if it.Part != nil && !it.Part.First {
		w.elements(it.Value)
		return w.err
	}
	if it.DB != w.db {
		w.db = it.DB
		w.buf = append(w.buf, opSelect)
		w.length(uint64(it.DB))
		if size, ok := w.sizes[it.DB]; ok {
			delete(w.sizes, it.DB)
			w.buf = append(w.buf, opResize)
			w.length(uint64(size[0]))
			w.length(uint64(size[1]))
		}
	}
	if it.Deadline != 0 {
		w.buf = append(w.buf, opDeadline)
		w.millis(it.Deadline)
	}
	switch v := it.Value; v.Type() {
	case shadow.String:
		w.begin(typeString, it.Key)
		w.text(v)
	case shadow.List, shadow.Set, shadow.ZSet, shadow.Hash:
		if earliest := earliestFieldDeadline(v); earliest != 0 {
			w.timedHash(it.Key, v, earliest)
			break
		}
		total := v.Len()
		if it.Part != nil {
			total = it.Part.Total
		}
		w.begin(collectionKinds[v.Type()], it.Key)
		w.length(uint64(total))
		w.elements(v)
	case shadow.Stream:
		w.stream(it.Key, v)
	case shadow.Opaque, shadow.None:
		w.opaque(it.Key, v.Bytes())
	}
	return w.err
}

func (w *Writer) begin(kind byte, key []byte) {
	w.buf = append(w.buf, kind)
	w.string(key)
}

var collectionKinds = [...]byte{shadow.List: typeList, shadow.Set: typeSet, shadow.ZSet: typeZSet, shadow.Hash: typeHash}

func (w *Writer) elements(v shadow.Value) {
	switch v.Type() {
	case shadow.Hash:
		for field, value := range v.Fields() {
			w.string(field)
			w.string(value)
		}
	case shadow.ZSet:
		for member, score := range v.Scored() {
			w.string(member)
			w.buf = binary.LittleEndian.AppendUint64(w.buf, math.Float64bits(score))
		}
	default:
		for element := range v.Elements() {
			w.string(element)
		}
	}
}

func earliestFieldDeadline(v shadow.Value) (earliest int64) {
	for _, deadline := range v.FieldDeadlines() {
		if earliest == 0 || deadline < earliest {
			earliest = deadline
		}
	}
	return earliest
}

func (w *Writer) timedHash(key []byte, v shadow.Value, earliest int64) {
	w.needs(fieldTTLVersion)
	w.begin(typeHashTimed, key)
	w.millis(earliest)
	w.length(uint64(v.Len()))
	for field, value := range v.Fields() {
		// Deadlines count from just before the earliest, so that 0 is none.
		w.length(uint64(max(v.FieldDeadline(field)-earliest+1, 0)))
		w.string(field)
		w.string(value)
	}
}

func (w *Writer) text(v shadow.Value) {
	if v.Len() <= len("-2147483648") {
		w.string(v.Bytes())
		return
	}
	w.length(uint64(v.Len()))
	for chunk := range v.Chunks() {
		w.raw(chunk)
	}
}

// opaque takes only a module's value. A Reader would refuse any other, since
// it could not tell where it ends.
func (w *Writer) opaque(key, payload []byte) {
	if len(payload) <= versionSize+crcSize || payload[0] != typeModule {
		w.fail(unsupported("the key %.200q, whose value is of a type or version that cannot be written as RDB", key))
		return
	}
	w.begin(typeModule, key)
	w.raw(payload[1 : len(payload)-versionSize-crcSize])
}

func (w *Writer) fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

func (w *Writer) millis(t int64) { w.buf = binary.LittleEndian.AppendUint64(w.buf, uint64(t)) }

func (w *Writer) length(n uint64) {
	switch {
	case n < 1<<6:
		w.buf = append(w.buf, byte(n))
	case n < 1<<14:
		w.buf = binary.BigEndian.AppendUint16(w.buf, 1<<14|uint16(n))
	case n < 1<<32:
		w.buf = binary.BigEndian.AppendUint32(append(w.buf, 0x80), uint32(n))
	default:
		w.buf = binary.BigEndian.AppendUint64(append(w.buf, 0x81), n)
	}
}

func (w *Writer) string(s []byte) {
	const special = 3 << 6
	switch n, isInt := resp.ParseInt(s); {
	case isInt && n == int64(int8(n)):
		w.buf = append(w.buf, special+stringInt8, byte(n))
	case isInt && n == int64(int16(n)):
		w.buf = binary.LittleEndian.AppendUint16(append(w.buf, special+stringInt16), uint16(n))
	case isInt && n == int64(int32(n)):
		w.buf = binary.LittleEndian.AppendUint32(append(w.buf, special+stringInt32), uint32(n))
	default:
		w.length(uint64(len(s)))
		w.raw(s)
		return
	}
	w.raw(nil)
}

// raw appends bytes, and writes whenever a window is full.
func (w *Writer) raw(b []byte) {
	for len(w.buf)+len(b) >= windowSize {
		n := max(windowSize-len(w.buf), 0)
		w.buf, b = append(w.buf, b[:n]...), b[n:]
		w.flush()
	}
	w.buf = append(w.buf, b...)
}

func (w *Writer) flush() {
	if w.err == nil {
		_, w.err = w.file.WriteAt(w.buf, w.size)
	}
	w.sum, w.size, w.buf = updateCRC(w.sum, w.buf), w.size+int64(len(w.buf)), w.buf[:0]
}

// Finish ends the file and returns its size. It does not sync it.
func (w *Writer) Finish() (int64, error) {
	w.buf = append(w.buf, opEnd)
	w.flush()
	// Only now is the version known. The checksum is linear, so it can follow a
	// change of the header without another reading of the file.
	sum := w.sum
	if header := headerOf(w.version); w.version != plainVersion && w.err == nil {
		_, w.err = w.file.WriteAt(header, 0)
		sum ^= extendCRC(updateCRC(0, header)^updateCRC(0, headerOf(plainVersion)), w.size-int64(headerSize))
	}
	w.buf = binary.LittleEndian.AppendUint64(w.buf, sum)
	w.flush()
	return w.size, w.err
}
