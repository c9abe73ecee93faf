package shadow

import (
	"math"
	"strconv"
	"testing"
)

func TestBitfieldAgreesWithAServerAtEveryLimit(t *testing.T) {
	w := newStringTwin(t)
	for _, sign := range []string{"i", "u"} {
		for width := 1; width < 64 || width == 64 && sign == "i"; width++ {
			half := int64(1) << (width - 1)
			edges := []int64{0, 1, -1, half - 1, half, -half, -half - 1, 2*half - 1, 2 * half, math.MaxInt64, math.MinInt64, math.MinInt64 + half}
			typ, offset := sign+strconv.Itoa(width), strconv.Itoa(width*5%16)
			words := []string{"BITFIELD", "k"}
			for _, mode := range overflowModes {
				for _, old := range edges[:8] {
					for _, operand := range edges {
						words = append(words, "OVERFLOW", mode, "SET", typ, offset, strconv.FormatInt(operand, 10))
						words = append(words, "OVERFLOW", "WRAP", "SET", typ, offset, strconv.FormatInt(old, 10))
						words = append(words, "OVERFLOW", mode, "INCRBY", typ, offset, strconv.FormatInt(operand, 10))
					}
				}
			}
			w.do("k", words...) // every result is in the reply, which Apply checks
			w.log = nil
		}
	}
}

func TestBitCommandsCrossPages(t *testing.T) {
	w := newStringTwin(t)
	edge := strconv.Itoa(8*pageSize - 29)
	w.do("a", "BITFIELD", "a", "SET", "i64", edge, "-1234567890123", "INCRBY", "i64", edge, "7")
	w.do("b", "SETBIT", "b", strconv.Itoa(8*3*pageSize+3), "1")
	for _, operator := range []string{"OR", "XOR", "AND"} {
		w.do("b", "BITOP", "NOT", "b", "b")
		w.do("c", "BITOP", operator, "c", "a", "b")
		w.do("c", "BITFIELD", "c", "INCRBY", "u63", edge, "99")
		w.do("c", "BITOP", operator, "c", "b", "c", "a")
	}
	requireSame(t, "a server that loaded the log", w.client.Dump(), loadedByServer(t, w.log))
}
