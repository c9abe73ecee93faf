package script

import "strings"

type tokenKind uint8

const (
	endOfInput tokenKind = iota
	word                 // a keyword or a symbol
	identifier
	number
	quoted
)

type token struct {
	kind tokenKind
	at   int
	text string
}

func (t token) end() int { return t.at + len(t.text) }

// lexer splits Lua 5.1. It lets pass the faults that the server words the same
// with or without a wrapper, such as a malformed number.
type lexer struct {
	src string
	at  int
}

// next gives an unfinished string or comment as a word that no rule accepts.
func (l *lexer) next() token {
	for {
		rest := strings.TrimLeft(l.src[l.at:], " \t\r\n\v\f")
		l.at = len(l.src) - len(rest)
		comment, found := strings.CutPrefix(rest, "--")
		if !found {
			kind, n := scan(rest)
			l.at += n
			return token{kind, l.at - n, rest[:n]}
		}
		n, long := longBracket(comment)
		if long && n < 0 {
			l.at = len(l.src)
			return token{word, l.at - len(rest), rest}
		}
		if !long {
			if n = strings.IndexAny(comment, "\r\n"); n < 0 {
				n = len(comment)
			}
		}
		l.at += len("--") + n
	}
}

func scan(s string) (tokenKind, int) {
	switch {
	case s == "":
		return endOfInput, 0
	case isDigit(s[0]), len(s) > 1 && s[0] == '.' && isDigit(s[1]):
		return number, numberLength(s)
	case isNamePart(s[0]):
		n := span(s, 0, isNamePart)
		if isKeyword(s[:n]) {
			return word, n
		}
		return identifier, n
	case s[0] == '"', s[0] == '\'':
		return scanQuoted(s)
	}
	if n, long := longBracket(s); long {
		if n < 0 {
			return word, len(s)
		}
		return quoted, n
	}
	for _, symbol := range [...]string{"...", "..", "==", "~=", "<=", ">="} {
		if strings.HasPrefix(s, symbol) {
			return word, len(symbol)
		}
	}
	return word, 1
}

func scanQuoted(s string) (tokenKind, int) {
	for i := 1; i < len(s) && s[i] != '\n' && s[i] != '\r'; i++ {
		switch s[i] {
		case s[0]:
			return quoted, i + 1
		case '\\':
			i += max(1, lineBreak(s[i+1:]))
		}
	}
	return word, len(s)
}

// lineBreak returns the length of the line break at the start of s, if any.
func lineBreak(s string) int {
	switch {
	case strings.HasPrefix(s, "\r\n"), strings.HasPrefix(s, "\n\r"):
		return 2
	case strings.HasPrefix(s, "\r"), strings.HasPrefix(s, "\n"):
		return 1
	}
	return 0
}

// longBracket measures a [==[ ]==] at the start of s. n is -1 if it never closes.
func longBracket(s string) (n int, found bool) {
	if !strings.HasPrefix(s, "[") {
		return 0, false
	}
	second := span(s, 1, func(b byte) bool { return b == '=' })
	if !strings.HasPrefix(s[second:], "[") {
		return 0, false
	}
	closing := "]" + s[1:second] + "]"
	content := strings.Index(s[second+1:], closing)
	if content < 0 {
		return -1, true
	}
	return content + 2*len(closing), true
}

func numberLength(s string) int {
	n := span(s, 0, func(b byte) bool { return isDigit(b) || b == '.' })
	if n+1 < len(s) && (s[n] == 'e' || s[n] == 'E') && (s[n+1] == '+' || s[n+1] == '-') {
		n += 2
	}
	return span(s, n, isNamePart)
}

func span(s string, from int, holds func(byte) bool) int {
	for from < len(s) && holds(s[from]) {
		from++
	}
	return from
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

func isNamePart(b byte) bool {
	return isDigit(b) || b == '_' || ('a' <= b && b <= 'z') || ('A' <= b && b <= 'Z')
}

func isKeyword(s string) bool {
	switch s {
	case "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local", "nil",
		"not", "or", "repeat", "return", "then", "true", "until", "while":
		return true
	}
	return false
}

// oneLine drops the comments and spacing of the runtime's Lua.
func oneLine(src string) string {
	var out []byte
	l := lexer{src: src}
	for t := l.next(); t.kind != endOfInput; t = l.next() {
		if len(out) > 0 && isNamePart(out[len(out)-1]) && isNamePart(t.text[0]) {
			out = append(out, ' ')
		}
		out = append(out, t.text...)
	}
	return string(out) + " "
}
