package resp

import (
	"bytes"
	"strconv"
	"strings"
)

func (p *Parser) parseInline(buf []byte) (Request, int, error) {
	end := bytes.IndexByte(buf[p.pos:], '\n')
	if end < 0 {
		if len(buf) > maxLine {
			return Request{}, 0, ProtocolError("too big inline request")
		}
		p.pos = len(buf)
		return Request{}, 0, nil
	}
	end += p.pos
	p.pos = 0
	words, ok := Words(bytes.TrimSuffix(buf[:end], []byte{'\r'}))
	if !ok {
		return Request{}, 0, ProtocolError("unbalanced quotes in request")
	}
	if len(words) == 0 {
		return Request{}, end + 1, nil
	}
	p.inline = AppendCommand(p.inline[:0], words...)
	p.args = Split(p.inline, p.args[:0])
	return Request{p.inline, p.args}, end + 1, nil
}

// Words splits a line by the quoting rules that Redis applies to inline
// commands and to its manifest. It reports false for unbalanced quotes.
func Words(line []byte) ([][]byte, bool) {
	line, _, _ = bytes.Cut(line, []byte{0})
	var words [][]byte
	for {
		line = bytes.TrimLeft(line, spaces)
		if len(line) == 0 {
			return words, true
		}
		end := bytes.IndexAny(line, " \t\r\n\"'")
		if end < 0 {
			end = len(line)
		}
		word := append([]byte{}, line[:end]...)
		line = line[end:]
		if len(line) > 0 && (line[0] == '"' || line[0] == '\'') {
			var ok bool
			if word, line, ok = unquote(word, line); !ok {
				return nil, false
			}
		}
		words = append(words, word)
	}
}

const spaces = " \t\r\n\v\f"

// unquote appends the quoted text at the start of line to word. The closing
// quote must end the word.
func unquote(word, line []byte) (_, rest []byte, ok bool) {
	quote := line[0]
	for i := 1; i < len(line); i++ {
		b := line[i]
		switch {
		case b == quote:
			rest = line[i+1:]
			return word, rest, len(rest) == 0 || bytes.ContainsAny(rest[:1], spaces)
		case b != '\\' || i+1 == len(line):
		case quote == '"':
			var size int
			b, size = unescape(line[i+1:])
			i += size
		case line[i+1] == quote:
			b = quote
			i++
		}
		word = append(word, b)
	}
	return nil, nil, false
}

// unescape decodes what follows a backslash.
func unescape(s []byte) (b byte, size int) {
	if len(s) >= 3 && s[0] == 'x' {
		if n, err := strconv.ParseUint(string(s[1:3]), 16, 8); err == nil {
			return byte(n), 3
		}
	}
	if i := strings.IndexByte("nrtba", s[0]); i >= 0 {
		return "\n\r\t\b\a"[i], 1
	}
	return s[0], 1
}
