// Package resp is the Redis wire format: requests as Redis parses them, and
// replies in RESP2 and RESP3. Frames stay in their wire form, so that passing
// one on costs a copy and nothing else.
package resp

import "strconv"

// Text is what a bulk string can be made from.
type Text interface{ ~string | ~[]byte }

// AppendHeader appends a line made of a type byte and a number.
func AppendHeader(dst []byte, kind Kind, n int64) []byte {
	switch u := uint64(n); {
	case u < 10:
		return append(dst, byte(kind), '0'+byte(u), '\r', '\n')
	case u < 100:
		return append(dst, byte(kind), '0'+byte(u/10), '0'+byte(u%10), '\r', '\n')
	case u < 1000:
		return append(dst, byte(kind), '0'+byte(u/100), '0'+byte(u/10%10), '0'+byte(u%10), '\r', '\n')
	}
	return append(strconv.AppendInt(append(dst, byte(kind)), n, 10), '\r', '\n')
}

// AppendArray appends the header of an array of n elements.
func AppendArray(dst []byte, n int) []byte { return AppendHeader(dst, Array, int64(n)) }

// AppendInt appends an integer reply.
func AppendInt(dst []byte, n int64) []byte { return AppendHeader(dst, Integer, n) }

// AppendBulk appends a bulk string.
func AppendBulk[T Text](dst []byte, s T) []byte {
	dst = AppendHeader(dst, Bulk, int64(len(s)))
	return append(append(dst, s...), '\r', '\n')
}

// AppendBulkInt appends n in decimal, as a bulk string.
func AppendBulkInt(dst []byte, n int64) []byte {
	var digits [20]byte
	return AppendBulk(dst, strconv.AppendInt(digits[:0], n, 10))
}

// AppendCommand appends args as an array of bulk strings.
func AppendCommand[T Text](dst []byte, args ...T) []byte {
	dst = AppendArray(dst, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendStatus appends a simple string.
func AppendStatus(dst []byte, s string) []byte { return appendLine(dst, Status, s) }

// AppendError appends an error. The message starts with its code, such as ERR.
func AppendError(dst []byte, message string) []byte { return appendLine(dst, Error, message) }

// appendLine turns line breaks into spaces: messages quote what clients typed,
// and a break would start another reply.
func appendLine(dst []byte, kind Kind, s string) []byte {
	dst = append(dst, byte(kind))
	for _, b := range []byte(s) {
		if b == '\r' || b == '\n' {
			b = ' '
		}
		dst = append(dst, b)
	}
	return append(dst, '\r', '\n')
}
