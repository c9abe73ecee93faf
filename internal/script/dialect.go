package script

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// Dialect is what differs between servers.
type Dialect struct {
	api string // its name for the table redis
	// shortNumbers: it writes a number with few digits, and not always 17.
	shortNumbers bool
	// plainIntegers: it never gives an integer below 2^62 an exponent.
	plainIntegers bool
	// EvictsScripts says that it forgets old scripts that came by EVAL.
	EvictsScripts bool
}

// DialectOf takes the server's own version. Valkey's first, 7.2.5, went on from Redis's.
func DialectOf(version string, valkey bool) Dialect {
	api := "redis"
	if valkey {
		api = "server"
	}
	have := make([]int, 3)
	_, _ = fmt.Sscanf(version, "%d.%d.%d", &have[0], &have[1], &have[2])
	since := func(v ...int) bool { return slices.Compare(have, v) >= 0 }
	return Dialect{api: api, shortNumbers: since(7, 1), plainIntegers: since(7, 2, 5), EvictsScripts: since(7, 3)}
}

// appendNumber appends the string that the server makes of a number given to redis.call.
func (d Dialect) appendNumber(dst []byte, f float64) []byte {
	if f == math.Trunc(f) {
		switch size := math.Abs(f); {
		case d.plainIntegers && size <= 1<<62, !d.shortNumbers && size > 0 && size < 1e17:
			return strconv.AppendInt(dst, int64(f), 10)
		}
	}
	negative := math.Signbit(f)
	if negative {
		dst, f = append(dst, '-'), math.Abs(f)
	}
	switch {
	case math.IsNaN(f):
		return append(dst, "nan"...)
	case math.IsInf(f, 0):
		return append(dst, "inf"...)
	case f == 0 || !d.shortNumbers:
		return strconv.AppendFloat(dst, f, 'g', 17, 64)
	}
	digits, scale := grisu2(f)
	return appendDecimal(dst, digits, scale, negative)
}

// appendDecimal writes digits × 10^scale by the rules of Redis 7.2.
func appendDecimal(dst, digits []byte, scale int, negative bool) []byte {
	const zeros = "00000000000000000000000000"
	whole := len(digits) + scale // digits before the point
	exponent := whole - 1
	switch plainFraction := scale < 0 && (scale > -7 || max(exponent, -exponent) < 4); {
	case 0 <= scale && scale <= 7:
		return append(append(dst, digits...), zeros[:scale]...)
	case plainFraction && whole <= 0:
		return append(append(append(dst, "0."...), zeros[:-whole]...), digits...)
	case plainFraction:
		return append(append(append(dst, digits[:whole]...), '.'), digits[whole:]...)
	}
	room := 18
	if negative {
		room--
	}
	if dst = append(dst, digits[0]); len(digits) > 1 {
		dst = append(append(dst, '.'), digits[1:min(len(digits), room)]...)
	}
	return fmt.Appendf(dst, "e%+d", exponent)
}
