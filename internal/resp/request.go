package resp

import (
	"bytes"
	"math"
)

// Redis's limits on a request.
const (
	maxLine            = 64 << 10
	maxArgsBeforeLogin = 10
	maxBulkBeforeLogin = 16 << 10
)

// ProtocolError is a fault in a client's bytes, worded as Redis words it. The
// connection cannot go on after one.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// Limits bounds what a Parser accepts.
type Limits struct {
	MaxBulk  int64
	LoggedIn bool
}

// Request is one command. Its memory belongs to the Parser and to the buffer
// that was parsed.
type Request struct {
	// Frame is the command as a well-formed array, however it was sent.
	Frame []byte
	// Args point into Frame. There are none for an empty line or an empty
	// array, which Redis skips without a reply.
	Args [][]byte
}

// Parser reads the requests of one client. Like Scanner it resumes, and it
// reserves no memory for a length that is only announced. The zero value is ready.
type Parser struct {
	pos    int   // bytes of the request that were accepted
	owed   int64 // arguments still to come, while pos > 0
	args   [][]byte
	inline []byte
}

// Parse reads the request at the start of buf and returns its length, or 0 if
// it is not whole yet. The next call must then pass the same bytes, with more
// behind them.
//
// Redis does not look at the bytes that end a line or a bulk string. Parse
// overwrites them in buf with CRLF, so that any server reads Frame as we did.
func (p *Parser) Parse(buf []byte, limits Limits) (Request, int, error) {
	if len(buf) == 0 {
		return Request{}, 0, nil
	}
	if Kind(buf[0]) != Array {
		return p.parseInline(buf)
	}
	const keptArgs = 1024
	if cap(p.args) > keptArgs {
		p.args = nil
	}
	p.args = p.args[:0]
	resumed := p.pos > 0
	if !resumed {
		size, err := p.parseCount(buf, limits)
		if size == 0 || p.owed <= 0 {
			return Request{}, size, err
		}
		p.pos = size
	}
	for ; p.owed > 0; p.owed-- {
		arg, size, err := parseBulk(buf[p.pos:], limits)
		if size == 0 {
			return Request{}, 0, err
		}
		p.pos += size
		if !resumed {
			p.args = append(p.args, arg)
		}
	}
	frame := buf[:p.pos]
	p.pos = 0
	if resumed {
		p.args = Split(frame, p.args)
	}
	return Request{frame, p.args}, len(frame), nil
}

// Release drops the references to the buffer that was last parsed.
func (p *Parser) Release() { clear(p.args[:cap(p.args)]) }

func (p *Parser) parseCount(buf []byte, limits Limits) (int, error) {
	size, err := headerSize(buf, "too big mbulk count string")
	if size == 0 {
		return 0, err
	}
	n, ok := ParseInt(buf[1 : size-2])
	switch {
	case !ok || n > math.MaxInt32:
		return 0, ProtocolError("invalid multibulk length")
	case n > maxArgsBeforeLogin && !limits.LoggedIn:
		return 0, ProtocolError("unauthenticated multibulk length")
	}
	p.owed = n
	return size, nil
}

func parseBulk(buf []byte, limits Limits) (arg []byte, size int, err error) {
	start, err := headerSize(buf, "too big bulk count string")
	if start == 0 {
		return nil, 0, err
	}
	if Kind(buf[0]) != Bulk {
		return nil, 0, ProtocolError("expected '$', got '" + string(buf[:1]) + "'")
	}
	n, ok := ParseInt(buf[1 : start-2])
	switch {
	case !ok || n < 0 || n > limits.MaxBulk:
		return nil, 0, ProtocolError("invalid bulk length")
	case n > maxBulkBeforeLogin && !limits.LoggedIn:
		return nil, 0, ProtocolError("unauthenticated bulk length")
	case n > int64(len(buf)-start-2):
		return nil, 0, nil
	}
	end := start + int(n)
	buf[end], buf[end+1] = '\r', '\n'
	return buf[start:end:end], end + 2, nil
}

// headerSize returns the length of the line at the start of buf, or 0.
func headerSize(buf []byte, tooLong ProtocolError) (int, error) {
	end := indexCR(buf)
	switch {
	case end < 0 && len(buf) > maxLine:
		return 0, tooLong
	case end < 0 || end+2 > len(buf):
		return 0, nil
	}
	buf[end+1] = '\n'
	return end + 2, nil
}

// indexCR spares the few digits of a usual header the set-up cost of IndexByte.
func indexCR(buf []byte) int {
	for i, b := range buf[:min(len(buf), 8)] {
		if b == '\r' {
			return i
		}
	}
	return bytes.IndexByte(buf, '\r')
}

// FirstArg returns what follows the name in a well-formed request frame, or nil.
func FirstArg(frame []byte) (arg []byte) {
	pos := indexCR(frame) + 2
	for range 2 {
		if pos == len(frame) {
			return nil
		}
		arg, pos = cutBulk(frame, pos)
	}
	return arg
}

func cutBulk(frame []byte, pos int) (arg []byte, next int) {
	n := 0
	for pos++; frame[pos] != '\r'; pos++ {
		n = n*10 + int(frame[pos]-'0')
	}
	pos += 2
	return frame[pos : pos+n : pos+n], pos + n + 2
}

// Split appends the arguments of a well-formed request frame to args.
func Split(frame []byte, args [][]byte) [][]byte {
	pos := indexCR(frame) + 2
	for pos < len(frame) {
		var arg []byte
		arg, pos = cutBulk(frame, pos)
		args = append(args, arg)
	}
	return args
}
