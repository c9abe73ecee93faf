package rdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	magic      = "REDIS"
	headerSize = len("REDIS0009")
	// firstSummed is the first version that ends in a checksum.
	firstSummed = 5
)

// What a file holds besides keys.
const (
	opSlotInfo      = 244
	opFunction      = 245
	opEarlyFunction = 246
	opModuleAux     = 247
	opIdle          = 248
	opFrequency     = 249
	opAux           = 250
	opResize        = 251
	opDeadline      = 252
	opDeadlineSecs  = 253
	opSelect        = 254
	opEnd           = 255
)

// An Entry is one thing that a file holds: a key, a function library, or an
// auxiliary field. Key is valid until the next entry is read.
type Entry struct {
	shadow.Item
	Library           []byte
	AuxName, AuxValue string
}

// A Reader reads an RDB file. It returns keys whether or not they have expired.
// Nothing that it returned is known to be sound until Next has returned io.EOF.
type Reader struct {
	file      fileSource
	d         decoder
	version   uint16
	db        int
	announced uint64
	start     int64
	summed    bool
	scratch   []byte
	// text, if not nil, is where a short string is put.
	text []byte
}

// NewReader reads the header at the start of file. Other content may follow the
// RDB within size, as in an AOF with a preamble. An error of the Reader that
// matches errors.ErrUnsupported names a feature; any other is damage or I/O.
func NewReader(file io.ReaderAt, size int64) (*Reader, error) {
	r := &Reader{file: fileSource{file: file, size: size}}
	r.d.src = &r.file
	header, err := r.file.take(uint64(headerSize))
	if err != nil {
		return nil, err
	}
	if string(header[:6]) == "VALKEY" {
		return nil, unsupported("Valkey's RDB version %s", header[6:])
	}
	version, err := strconv.ParseUint(string(header[len(magic):]), 10, 16)
	switch {
	case string(header[:len(magic)]) != magic || err != nil:
		return nil, errors.New("it does not begin as an RDB file does")
	case version < 1 || version > maxVersion:
		return nil, unsupported("RDB version %d (1 to %d are)", version, maxVersion)
	}
	r.version = uint16(version)
	return r, nil
}

type unsupportedError string

func (e unsupportedError) Error() string        { return string(e) }
func (e unsupportedError) Is(target error) bool { return target == errors.ErrUnsupported }

func unsupported(format string, args ...any) error {
	return unsupportedError("not supported: " + fmt.Sprintf(format, args...))
}

// Offset returns where the entry that was last attempted begins, and after
// io.EOF where the RDB ends.
func (r *Reader) Offset() int64 { return r.start }

// Announced returns how many keys the file claims for the present database, or 0.
func (r *Reader) Announced() uint64 { return r.announced }

// Skim makes the value of a short string valid only until the next entry is read,
// like Key.
func (r *Reader) Skim() { r.text = make([]byte, 0, shortString) }

// shortString is small enough that a keyspace copies it.
const shortString = 512

// Checksummed reports, after io.EOF, whether the file had a checksum to verify.
func (r *Reader) Checksummed() bool { return r.summed }

// Next returns the next entry.
func (r *Reader) Next() (e Entry, err error) {
	err = r.Read(&e)
	return e, err
}

// Read is Next without the copying of an entry.
func (r *Reader) Read(e *Entry) (err error) {
	*e = Entry{}
	for r.start = r.file.offset(); err == nil; {
		var op byte
		if op, err = r.d.byte(); err != nil {
			break
		}
		switch op {
		case opEnd:
			return r.finish()
		case opAux:
			return r.readAux(e)
		case opFunction:
			e.Library, err = r.d.appendString([]byte{})
			return err
		case opEarlyFunction:
			err = unsupported("functions as the release candidates of Redis 7.0 stored them")
		case opModuleAux:
			var id uint64
			if id, err = r.d.length(); err == nil {
				err = unsupported("data of the module %s that belongs to no key", moduleName(id))
			}
		case opSelect:
			err = r.readSelect()
		case opDeadline:
			e.Deadline, err = r.readTime(8, 1)
		case opDeadlineSecs:
			e.Deadline, err = r.readTime(4, 1000)
		case opFrequency:
			_, err = r.d.byte()
		case opIdle:
			err = r.d.skipLengths(1)
		case opResize:
			if r.announced, err = r.d.length(); err == nil {
				err = r.d.skipLengths(1)
			}
		case opSlotInfo:
			err = r.d.skipLengths(3)
		default:
			return r.readKey(op, &e.Item)
		}
	}
	return err
}

func (r *Reader) readAux(e *Entry) error {
	name, err := r.d.appendString(nil)
	if err != nil {
		return err
	}
	value, err := r.d.appendString(nil)
	e.AuxName, e.AuxValue = string(name), string(value)
	return err
}

func (r *Reader) readSelect() error {
	db, err := r.d.length()
	if db >= math.MaxInt32 {
		return errors.New("a database number is out of range")
	}
	r.db, r.announced = int(db), 0
	return err
}

// readTime turns all before 1970 into its first millisecond, since 0 is no deadline.
func (r *Reader) readTime(size uint64, unit int64) (int64, error) {
	b, err := r.file.take(size)
	if err != nil {
		return 0, err
	}
	if t := signed(b); t != -1 {
		return max(t*unit, 1), nil
	}
	return 0, nil
}

func (r *Reader) readKey(kind byte, it *shadow.Item) (err error) {
	read := readerFor(r.version, kind)
	switch {
	case kind == typeEarlyModule:
		return unsupported("module values as the release candidates of Redis 4.0 stored them")
	case read == nil && kind != typeModule:
		return unsupported("the value type %d", kind)
	}
	if r.scratch, err = r.d.appendString(r.scratch[:0]); err != nil {
		return err
	}
	it.DB, it.Key = r.db, r.scratch
	if kind == typeString && r.text != nil {
		text, err := r.d.appendString(r.text)
		it.Value = shadow.StringValue(text)
		return err
	}
	if kind == typeModule {
		it.Value, err = r.readModuleValue()
		return err
	}
	// Old servers could save an empty collection, which is no key.
	if it.Value, err = read(&r.d); errors.Is(err, errEmpty) {
		return nil
	}
	return err
}

func (r *Reader) finish() error {
	if r.version >= firstSummed {
		want := r.file.checksum()
		stored, err := r.file.take(crcSize)
		if err != nil {
			return err
		}
		// A server with rdbchecksum no stores zero.
		sum := binary.LittleEndian.Uint64(stored)
		if r.summed = sum != 0; r.summed && sum != want {
			return errChecksum
		}
	}
	r.start = r.file.offset()
	return io.EOF
}

func (d *decoder) skipLengths(n int) (err error) {
	for ; n > 0 && err == nil; n-- {
		_, err = d.length()
	}
	return err
}

// fileSource reads a file through a window, and sums what has been taken.
type fileSource struct {
	file io.ReaderAt
	size int64

	window      []byte
	start       int64 // the offset of the window
	next, added int   // in the window: the next byte, and the first that is not in sum
	sum         uint64
}

const windowSize = 256 << 10

func (s *fileSource) offset() int64 { return s.start + int64(s.next) }

func (s *fileSource) checksum() uint64 {
	s.sum, s.added = updateCRC(s.sum, s.window[s.added:s.next]), s.next
	return s.sum
}

func (s *fileSource) take(n uint64) ([]byte, error) {
	if n > uint64(len(s.window)-s.next) {
		left := s.size - s.offset()
		if n > uint64(left) {
			return nil, errTruncated
		}
		s.checksum()
		size := min(max(int64(n), windowSize), left)
		if size > int64(cap(s.window)) || cap(s.window) > windowSize {
			s.window = make([]byte, size)
		}
		s.window, s.start, s.next, s.added = s.window[:size], s.offset(), 0, 0
		if got, err := s.file.ReadAt(s.window, s.start); got < len(s.window) {
			if errors.Is(err, io.EOF) {
				err = errTruncated
			}
			s.window = nil
			return nil, err
		}
	}
	s.next += int(n)
	return s.window[s.next-int(n) : s.next], nil
}
