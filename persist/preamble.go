package persist

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

// sampleKeys is how many keys of a database stand for the rest.
const sampleKeys = 20_000

func isRDB(head []byte) bool { return hasPrefix(head, "REDIS") || hasPrefix(head, "VALKEY") }

// readRDB reads the RDB with which the file begins, and returns its header if it
// is ours. Commands may follow it.
func (f *fileReader) readRDB() (h header, ours bool, err error) {
	if f.size == 0 {
		return h, false, refuse(f.path, "the file is empty", remedyRestore)
	}
	r, err := rdb.NewReader(f.c.file, f.size)
	if err == nil {
		r.Skim()
	}
	var db, keys int
	var began int64
	e := new(rdb.Entry)
	for err == nil {
		if err = r.Read(e); err != nil {
			break
		}
		f.c.off = r.Offset()
		switch {
		case e.AuxName == auxHeader:
			h, ours = leadingHeader([]byte(e.AuxValue))
		case e.AuxName == auxSeed:
			if seed, _ := hex.DecodeString(e.AuxValue); len(seed) == len(shadow.Seed{}) {
				f.sink.expectOrder(shadow.Seed(seed))
			}
		case e.AuxName == auxStreamDB:
			f.streamDB, _ = strconv.Atoi(e.AuxValue)
		case e.Library != nil:
			if err := f.sink.library(e.Library); err != nil {
				return h, false, &refusalError{f.path, f.c.off, "a function library cannot be loaded: " + err.Error(), remedyRestore}
			}
		case e.Value.Type() != shadow.None:
			f.sink.item(&e.Item)
			if keys++; e.DB != db {
				db, keys, began = e.DB, 1, f.c.off
			}
			if keys == sampleKeys {
				// The count is not checked yet, so the size of the file bounds it.
				f.sink.expectGrowth(db, min(float64(r.Announced())/sampleKeys, float64(f.size-began)/float64(f.c.off-began)))
			}
		}
		if err := f.tick(); err != nil {
			return h, false, err
		}
	}
	if f.sink.endRDB(); r != nil {
		f.c.off = r.Offset()
	}
	var unreadable *fs.PathError
	switch {
	case errors.Is(err, errors.ErrUnsupported):
		return h, false, &refusalError{f.path, f.c.off, err.Error(), remedyImport}
	case errors.As(err, &unreadable):
		return h, false, err
	case !errors.Is(err, io.EOF):
		return h, false, &refusalError{f.path, f.c.off, "the RDB is damaged: " + err.Error(), remedyRestore}
	case ours && (!r.Checksummed() || f.c.off != f.size):
		return h, false, &refusalError{f.path, f.c.off, "the RDB does not end in its checksum", remedyRestore}
	}
	// The checksum may end in zeros, which are no torn tail.
	f.c.end = max(f.c.end, f.c.off)
	f.advance()
	return h, ours, f.tick()
}

// origin is what the start of a file says of it.
type origin struct {
	// at is the time of the data with which the file begins, or 0 if it does not say.
	at   int64
	ours bool
}

// restOfSecond is how much later than its second a time of Redis's may be, in milliseconds.
const restOfSecond = 999

func endOf(second int64) int64 {
	if second == 0 {
		return 0
	}
	return second*1000 + restOfSecond
}

// originOf leaves it to the reading of the file to report what is wrong with it.
func (f folder) originOf(path string) (o origin) {
	head, _ := f.readHead(path, 4*maxLine)
	if !isRDB(head) {
		if h, ours := leadingHeader(head); ours {
			return origin{h.at, true}
		}
		second, _ := parseStamp(head[:bytes.IndexByte(head, '\n')+1])
		return origin{at: endOf(second)}
	}
	r, err := rdb.NewReader(bytes.NewReader(head), int64(len(head)))
	for err == nil {
		var e rdb.Entry
		e, err = r.Next()
		switch e.AuxName {
		case "":
			return o
		case auxHeader:
			h, ours := leadingHeader([]byte(e.AuxValue))
			return origin{h.at, ours}
		case rdb.AuxTime:
			second, _ := strconv.ParseInt(strings.TrimSpace(e.AuxValue), 10, 64)
			o.at = endOf(second)
		}
	}
	return o
}
