package resp

import (
	"bytes"
	"errors"
	"io"
	"math"
	"slices"
)

// ErrMalformed means that a server's bytes are not RESP.
var ErrMalformed = errors.New("the reply is not valid RESP")

// Scanner finds where a reply ends. It remembers how far it got, so a frame
// that arrives in pieces is read once, and it counts instead of recursing, so
// depth costs nothing. The zero value is ready.
type Scanner struct {
	pos  int   // bytes of the frame that were accepted
	owed int64 // values still to come, while pos > 0
}

// Scan returns the length of the frame at the start of buf, or 0 if it is not
// whole yet. The next call must then pass the same bytes, with more behind them.
func (s *Scanner) Scan(buf []byte) (int, error) {
	if s.pos == 0 {
		s.owed = 1
	}
	for s.owed > 0 {
		rest := buf[s.pos:]
		size := bytes.IndexByte(rest, '\n') + 1
		if size == 0 {
			return 0, nil
		}
		if size < 3 || rest[size-2] != '\r' {
			return 0, ErrMalformed
		}
		kind := Kind(rest[0])
		switch kind {
		case Status, Error, Integer, Null, Double, Boolean, BigNumber:
		case Bulk, BlobError, Verbatim:
			n, ok := length(kind, rest[1:size-2])
			if !ok {
				return 0, ErrMalformed
			}
			if n >= 0 {
				if n > int64(len(rest)-size-2) {
					return 0, nil
				}
				size += int(n) + 2
			}
		case Array, Set, Push, Map, Attribute:
			n, ok := length(kind, rest[1:size-2])
			if !ok || n > math.MaxUint32 {
				return 0, ErrMalformed
			}
			s.owed += children(kind, n)
		default:
			return 0, ErrMalformed
		}
		s.pos += size
		s.owed--
	}
	n := s.pos
	s.pos = 0
	return n, nil
}

func length(kind Kind, digits []byte) (int64, bool) {
	n, ok := ParseInt(digits)
	return n, ok && (n >= 0 || (n == -1 && (kind == Bulk || kind == Array)))
}

func children(kind Kind, n int64) int64 {
	switch kind {
	case Map:
		return 2 * n
	case Attribute:
		return 2*n + 1 // The value that it describes follows.
	default:
		return max(n, 0)
	}
}

// Reader reads replies from a blocking stream.
type Reader struct {
	src     io.Reader
	buf     []byte
	start   int
	scanner Scanner
}

// NewReader returns a Reader of src.
func NewReader(src io.Reader) *Reader { return &Reader{src: src} }

// Buffered returns the number of bytes read from the stream and not yet returned.
func (r *Reader) Buffered() int { return len(r.buf) - r.start }

// Read returns the next reply, which is valid until the next call.
func (r *Reader) Read() (Reply, error) {
	const firstRead, usualRead = 512, 32 << 10
	for {
		n, err := r.scanner.Scan(r.buf[r.start:])
		if err != nil {
			return nil, err
		}
		if n > 0 {
			r.start += n
			return r.buf[r.start-n : r.start : r.start], nil
		}
		room := firstRead
		if len(r.buf) == cap(r.buf) && len(r.buf) > 0 {
			room = max(usualRead, r.Buffered())
		}
		if r.start > 0 {
			r.buf = r.buf[:copy(r.buf, r.buf[r.start:])]
			r.start = 0
		}
		r.buf = slices.Grow(r.buf, room)
		n, err = r.src.Read(r.buf[len(r.buf):cap(r.buf)])
		r.buf = r.buf[:len(r.buf)+n]
		if n == 0 && err != nil {
			if errors.Is(err, io.EOF) && len(r.buf) > 0 {
				err = io.ErrUnexpectedEOF
			}
			return nil, err
		}
	}
}
