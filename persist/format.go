package persist

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"strconv"
)

// The annotations that make a Redis AOF file ours. They are released: see
// docs/file-format.md before changing a byte.
const (
	formatVersion = "1"

	headerTag = "#AOFPROXY "
	batchTag  = "#B "
	endTag    = "#E "
	stampTag  = "#TS:"

	// signature follows each SELECT of ours. Stock Redis begins its writes with
	// a SELECT, so one without it shows where Redis took over, even in the middle
	// of a batch that its repair cut short.
	signature = "#\r\n"

	// maxLine is the longest annotation that Redis skips.
	maxLine = 1023
	// sumSuffix is the length of what follows the checksummed fields of a line.
	sumSuffix = len("01234567\r\n")
)

const (
	selectPrefix = "*2\r\n$6\r\nSELECT\r\n"
	multiCommand = "*1\r\n$5\r\nMULTI\r\n"
)

// The kinds of header.
const (
	kindBase = "base"
	// kindIncr is a file that was made together with its base, and shares its id.
	kindIncr = "incr"
	// kindResume precedes our batches in a file that has no header.
	kindResume = "resume"
	// kindDump is a snapshot that belongs to no log.
	kindDump = "dump"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// header opens a file.
type header struct {
	kind string
	at   int64
	// id is random, and seeds the checksum of every batch that follows. A batch
	// line of another log, in a stored value or a stale disk block, cannot pass.
	id uint32
}

func newID() uint32 {
	var b [4]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return binary.BigEndian.Uint32(b[:])
}

func (h header) append(dst []byte) []byte {
	start := len(dst)
	dst = append(dst, headerTag+formatVersion+" "+h.kind+" "...)
	dst = append(strconv.AppendInt(dst, h.at, 10), ' ')
	dst = append(appendHex(dst, h.id), ' ')
	dst = appendHex(dst, crc32.Checksum(dst[start:], castagnoli))
	return append(dst, "\r\n"...)
}

// parseHeader returns the version of any line that is a header with a sound
// checksum, and the header itself if that version is ours.
func parseHeader(line []byte) (h header, version string, ok bool) {
	covered, sum, ok := splitSum(line)
	if !ok || !hasPrefix(covered, headerTag) || crc32.Checksum(covered, castagnoli) != sum {
		return h, "", false
	}
	fields := bytes.Fields(covered[len(headerTag):])
	if len(fields) == 0 {
		return h, "", false
	}
	if version = string(fields[0]); version != formatVersion {
		return h, version, true
	}
	if len(fields) < 4 {
		return h, "", false
	}
	h.kind = string(fields[1])
	at, _, okAt := cutNumber(fields[2])
	id, okID := parseHex(fields[3])
	h.at, h.id = at, id
	return h, version, okAt && okID && (h.kind == kindBase || h.kind == kindIncr || h.kind == kindResume || h.kind == kindDump)
}

// batchLine leads a batch, or ends a base.
type batchLine struct {
	end    bool
	length int64 // of the records that follow the line
	at     int64
	synced int64
	offset int64 // the line's own
	sum    uint32
	// seed is the checksum of the line's own fields, to be continued over the
	// records.
	seed uint32
}

func parseBatchLine(line []byte, id uint32) (b batchLine, ok bool) {
	b.end = hasPrefix(line, endTag)
	covered, sum, ok := splitSum(line)
	if !ok || !b.end && !hasPrefix(line, batchTag) {
		return b, false
	}
	rest := covered[len(batchTag):]
	for _, field := range [...]*int64{&b.length, &b.at, &b.synced, &b.offset} {
		if *field, rest, ok = cutNumber(rest); !ok || !hasPrefix(rest, " ") {
			return b, false
		}
		rest = rest[1:]
	}
	// Further fields are for later releases.
	b.sum, b.seed = sum, crc32.Update(id, castagnoli, covered)
	return b, true
}

// parseStamp reads Redis's own time annotation.
func parseStamp(line []byte) (second int64, ok bool) {
	if !hasPrefix(line, stampTag) {
		return 0, false
	}
	second, rest, ok := cutNumber(line[len(stampTag):])
	return second, ok && string(rest) == "\r\n"
}

// framer turns records into the batches of one file. It is a value, so that a
// write that fails can be framed again from the same state.
type framer struct {
	id uint32
	// stamped is one more than the second of the last #TS line.
	stamped int64
}

// appendBatch appends records, which are whole commands, as one batch. dst will
// be written at offset.
func (f *framer) appendBatch(dst []byte, offset int64, records []byte, at, synced int64) []byte {
	at = max(at, 0)
	// The stamp stays outside the batch, so that redis-check-aof, truncating to a
	// time, cuts between two batches.
	if second := at / 1000; len(records) > 0 && second+1 != f.stamped {
		f.stamped = second + 1
		dst = append(strconv.AppendInt(append(dst, stampTag...), second, 10), "\r\n"...)
	}
	return f.appendSummed(dst, offset, batchTag, records, at, synced)
}

// appendEnd appends the line that proves a base complete.
func (f *framer) appendEnd(dst []byte, offset, at int64) []byte {
	return f.appendSummed(dst, offset, endTag, nil, at, 0)
}

func (f *framer) appendSummed(dst []byte, offset int64, tag string, records []byte, at, synced int64) []byte {
	selects := 0
	for rest := records; ; selects++ {
		n := throughSelect(rest)
		if n == 0 {
			break
		}
		rest = rest[n:]
	}

	start := len(dst)
	dst = append(dst, tag...)
	for _, n := range [...]int64{int64(len(records) + selects*len(signature)), at, synced, offset + int64(start)} {
		dst = append(strconv.AppendInt(dst, n, 10), ' ')
	}
	sumAt := len(dst)
	dst = append(dst, "00000000\r\n"...)
	for range selects {
		n := throughSelect(records)
		dst = append(append(dst, records[:n]...), signature...)
		records = records[n:]
	}
	dst = append(dst, records...)

	sum := crc32.Update(f.id, castagnoli, dst[start:sumAt])
	appendHex(dst[:sumAt], crc32.Update(sum, castagnoli, dst[sumAt+sumSuffix:]))
	return dst
}

// throughSelect returns the length of records up to the end of their first
// SELECT, or 0. The search is only a filter, since a value may hold that text.
func throughSelect(records []byte) int {
	if !bytes.Contains(records, []byte("SELECT")) {
		return 0
	}
	for done := 0; ; {
		rest := records[done:]
		_, n, state := parseCommand(rest, nil, false)
		if state != whole {
			return 0
		}
		if done += n; hasPrefix(rest, selectPrefix) {
			return done
		}
	}
}

// splitSum parts a line into the fields that its checksum covers, with the
// space behind them, and that checksum.
func splitSum(line []byte) (covered []byte, sum uint32, ok bool) {
	n := len(line) - sumSuffix
	if n < len(batchTag) || line[n-1] != ' ' || string(line[len(line)-2:]) != "\r\n" {
		return nil, 0, false
	}
	sum, ok = parseHex(line[n : n+8])
	return line[:n], sum, ok
}

func appendHex(dst []byte, n uint32) []byte {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], n)
	return hex.AppendEncode(dst, b[:])
}

// parseHex takes lower case only, so that no two spellings pass.
func parseHex(b []byte) (n uint32, ok bool) {
	for _, c := range b {
		switch {
		case '0' <= c && c <= '9':
			n = n<<4 | uint32(c-'0')
		case 'a' <= c && c <= 'f':
			n = n<<4 | uint32(c-'a'+10)
		default:
			return 0, false
		}
	}
	return n, len(b) == 8
}

// cutNumber reads leading digits, too few of them to overflow.
func cutNumber(b []byte) (n int64, rest []byte, ok bool) {
	i := 0
	for ; i < len(b) && i < 18 && b[i]-'0' <= 9; i++ {
		n = n*10 + int64(b[i]-'0')
	}
	return n, b[i:], i > 0
}

func hasPrefix(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

// leadingHeader returns the header, of our version, with which a file begins.
func leadingHeader(head []byte) (header, bool) {
	h, version, ok := parseHeader(head[:bytes.IndexByte(head, '\n')+1])
	return h, ok && version == formatVersion
}
