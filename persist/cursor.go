package persist

import (
	"bytes"
	"hash/crc32"
	"io"
)

// window is how much of a file a cursor reads at once.
const window = 1 << 20

// shape says what some bytes turned out to be.
type shape uint8

const (
	whole shape = iota
	// incomplete bytes are sound as far as they go.
	incomplete
	malformed
)

// parseCommand reads the command at the start of b, and with collect appends
// its arguments to args. The length is the command's if it is whole. If it is
// incomplete, that is the end of the argument that b cuts off, or 0.
func parseCommand(b []byte, args [][]byte, collect bool) ([][]byte, int, shape) {
	count, i, state := parseLength(b, 0, '*')
	if state != whole {
		return args, 0, state
	}
	if count == 0 {
		return args, 0, malformed
	}
	for range count {
		var size int
		if size, i, state = parseLength(b, i, '$'); state != whole {
			return args, 0, state
		}
		end := i + size
		if end+2 > len(b) {
			return args, end + 2, incomplete
		}
		if b[end] != '\r' || b[end+1] != '\n' {
			return args, 0, malformed
		}
		if collect {
			args = append(args, b[i:end:end])
		}
		i = end + 2
	}
	return args, i, whole
}

// parseLength reads a line such as "$5" at b[i:], and returns where it ends.
func parseLength(b []byte, i int, kind byte) (n, next int, state shape) {
	if i == len(b) {
		return 0, 0, incomplete
	}
	if b[i] != kind {
		return 0, 0, malformed
	}
	value, rest, ok := cutNumber(b[i+1:])
	switch {
	case ok && hasPrefix(rest, "\r\n"):
		return int(value), len(b) - len(rest) + 2, whole
	case len(rest) == 0 || ok && string(rest) == "\r":
		return 0, 0, incomplete
	}
	return 0, 0, malformed
}

// cursor reads a file through a window, which grows only for a command that is
// really there. The first read error is kept in err, and makes the file look
// as if it ended: check err before believing anything else.
type cursor struct {
	file io.ReaderAt
	off  int64
	end  int64
	err  error

	buf   []byte
	start int64 // the offset of buf[0]
	args  [][]byte
}

// peek returns at least n bytes from the cursor on, unless the file ends first.
// They are valid until the next read.
func (c *cursor) peek(n int64) []byte {
	n = min(n, c.end-c.off)
	if c.err != nil || n <= 0 {
		return nil
	}
	if c.off < c.start || c.off+n > c.start+int64(len(c.buf)) {
		size := min(max(n, window), c.end-c.off)
		if size > int64(cap(c.buf)) {
			c.buf = make([]byte, size)
		}
		c.buf, c.start = c.buf[:size], c.off
		if !c.readAt(c.buf, c.off) {
			return nil
		}
	}
	return c.buf[c.off-c.start:]
}

func (c *cursor) readAt(p []byte, off int64) bool {
	if n, err := c.file.ReadAt(p, off); n < len(p) && c.err == nil {
		c.err = err
	}
	return c.err == nil
}

func (c *cursor) at(prefix string) bool {
	return hasPrefix(c.peek(int64(len(prefix))), prefix)
}

// line reads an annotation with its line end. It moves only if that is whole.
func (c *cursor) line() ([]byte, shape) {
	b := c.peek(maxLine)
	b = b[:min(len(b), maxLine)]
	switch i := bytes.IndexByte(b, '\n'); {
	case i >= 0:
		c.off += int64(i + 1)
		return b[:i+1], whole
	case len(b) < maxLine:
		return nil, incomplete
	}
	return nil, malformed
}

// command reads a command that ends by limit. It moves only if that is whole.
// The arguments are valid until the next read.
func (c *cursor) command(limit int64) ([][]byte, shape) {
	room := limit - c.off
	for want := int64(1); ; {
		b := c.peek(want)
		b = b[:min(int64(len(b)), room)]
		args, n, state := parseCommand(b, c.args[:0], true)
		c.args = args
		if state == whole {
			c.off += int64(n)
		}
		if state != incomplete || int64(len(b)) == room || int64(n) > room || c.err != nil {
			return args, state
		}
		if n > window {
			// A damaged length is caught by its far end, before it costs memory.
			var tail [2]byte
			if !c.readAt(tail[:], c.off+int64(n)-2) || string(tail[:]) != "\r\n" {
				return nil, malformed
			}
		}
		want = max(int64(n), 2*int64(len(b)), 1)
	}
}

// bufferedCommand follows command, and is the same except that it does not read the file.
func (c *cursor) bufferedCommand(limit int64) ([][]byte, shape) {
	args, n, state := parseCommand(c.buf[c.off-c.start:min(limit-c.start, int64(len(c.buf)))], c.args[:0], true)
	if c.args = args; state == whole {
		c.off += int64(n)
	}
	return args, state
}

// checksum continues sum over the next n bytes, without moving.
func (c *cursor) checksum(sum uint32, n int64) uint32 {
	from := c.off
	for n > 0 && c.err == nil {
		b := c.peek(min(n, window))
		b = b[:min(int64(len(b)), n)]
		sum = crc32.Update(sum, castagnoli, b)
		c.off += int64(len(b))
		n -= int64(len(b))
	}
	c.off = from
	return sum
}

// find moves to the next occurrence of text.
func (c *cursor) find(text string) bool {
	for {
		b := c.peek(int64(len(text)))
		if len(b) < len(text) {
			return false
		}
		if i := bytes.Index(b, []byte(text)); i >= 0 {
			c.off += int64(i)
			return true
		}
		c.off += int64(len(b) - len(text) + 1)
	}
}

// trimZeros ends the file before its trailing zeros. A file system leaves those
// when it recorded a new length and lost the data.
func (c *cursor) trimZeros() {
	buf := make([]byte, min(c.end, 64<<10))
	for c.end > 0 {
		b := buf[:min(c.end, int64(len(buf)))]
		if !c.readAt(b, c.end-int64(len(b))) {
			return
		}
		kept := len(bytes.TrimRight(b, "\x00"))
		if c.end -= int64(len(b) - kept); kept > 0 {
			return
		}
	}
}
