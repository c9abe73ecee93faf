package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// decodeText undoes what editors and PowerShell do to a text file: a byte-order
// mark, and UTF-16 with or without one. Other bytes pass unchanged.
func decodeText(b []byte) (string, error) {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(b, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(b, []byte("\x00\x00\xfe\xff")):
		return "", errors.New("it is in UTF-32; save it as UTF-8")
	case bytes.HasPrefix(b, []byte("\xff\xfe")), len(b) >= 2 && b[0] != 0 && b[1] == 0:
		order = binary.LittleEndian
	case bytes.HasPrefix(b, []byte("\xfe\xff")), len(b) >= 2 && b[0] == 0 && b[1] != 0:
		order = binary.BigEndian
	}
	text := string(b)
	if order != nil {
		if len(b)%2 != 0 {
			return "", errors.New("it starts as UTF-16 but has an odd number of bytes; save it as UTF-8")
		}
		units := make([]uint16, len(b)/2)
		for i := range units {
			units[i] = order.Uint16(b[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	return strings.TrimLeft(text, "\ufeff"), nil
}

var oddSpace = regexp.MustCompile(`^[\w-]+:\x{a0}`)

// configText returns a settings file as UTF-8. A legacy code page cannot be told
// from its bytes, so it is let through only in comments, where it means nothing.
func configText(raw []byte) (string, error) {
	text, err := decodeText(raw)
	if err != nil {
		return "", err
	}
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n")
	for i, line := range lines {
		switch trimmed := strings.TrimSpace(line); {
		case trimmed == "":
			lines[i] = "" // YAML refuses a tab even on an empty line
		case oddSpace.MatchString(line):
			return "", fmt.Errorf("line %d has a no-break space after its colon, as text copied from a web page may; type a plain space", i+1)
		case utf8.ValidString(line):
		case strings.HasPrefix(trimmed, "#"):
			lines[i] = "#"
		default:
			return "", fmt.Errorf("line %d is not UTF-8; save the file as UTF-8", i+1)
		}
	}
	return strings.Join(lines, "\n"), nil
}

// readPassword leaves the path out of its errors, since the commonest wrong path
// is the password itself.
func readPassword(path string) (string, error) {
	path, err := parsePath(path)
	if err != nil {
		return "", err
	}
	raw, err := os.ReadFile(path)
	if e, ok := errors.AsType[*os.PathError](err); ok {
		err = e.Err
	}
	if err != nil {
		return "", fmt.Errorf("cannot read the file: %w", err)
	}
	text, err := decodeText(raw)
	if err != nil {
		return "", fmt.Errorf("cannot read the file: %w", err)
	}
	switch password := strings.TrimRight(text, "\r\n"); {
	case password == "":
		return "", errors.New("the file is empty; put the password in it, or leave the setting out")
	case strings.ContainsAny(password, "\r\n"):
		return "", errors.New("the file has several lines; it must hold only the password")
	default:
		return password, nil
	}
}
