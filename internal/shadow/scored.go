package shadow

import (
	"bytes"
	"encoding/binary"
	"math"
	"strconv"
)

// scored is the Value of a sorted set. Its items are pairs of member and score,
// in Redis's order. Once they outgrow one leaf, a memberIndex extends it.
type scored Value

// A memberIndex holds the same pairs, sorted by member.
type memberIndex struct{ pairs tree }

func (m *memberIndex) freeze() extension { return &memberIndex{m.pairs.freeze()} }
func (m *memberIndex) thaw() extension   { return &memberIndex{m.pairs} }
func (m *memberIndex) size() int         { return m.pairs.size }

func scoreOf(b []byte) float64 { return math.Float64frombits(binary.LittleEndian.Uint64(b)) }

func negativeZero(score float64) bool { return score == 0 && math.Signbit(score) }

// appendScore appends the shortest text that strtod reads back as score.
func appendScore(dst []byte, score float64) []byte {
	switch {
	case math.IsInf(score, 1):
		return append(dst, "inf"...)
	case math.IsInf(score, -1):
		return append(dst, "-inf"...)
	case math.Abs(score) < 1<<53 && score == math.Trunc(score) && !negativeZero(score):
		return strconv.AppendInt(dst, int64(score), 10)
	}
	return strconv.AppendFloat(dst, score, 'g', -1, 64)
}

func (z *scored) index() *tree {
	if m, ok := z.more.(*memberIndex); ok {
		return &m.pairs
	}
	return nil
}

func (z *scored) score(member []byte) (float64, bool) {
	if index := z.index(); index != nil {
		if _, score, found := index.find(member); found {
			return scoreOf(score), true
		}
		return 0, false
	}
	for data := z.items.data; len(data) > 0; {
		m, score, rest := nextPair(data)
		if bytes.Equal(m, member) {
			return scoreOf(score), true
		}
		data = rest
	}
	return 0, false
}

// after returns the rank that follows the place of a member with this score.
func (z *scored) after(member []byte, score float64) int {
	rank, _, _ := z.items.search(func(m, s []byte) bool {
		other := scoreOf(s)
		return other > score || other == score && bytes.Compare(m, member) > 0
	})
	return rank
}

// add inserts a member that is not among the items.
func (z *scored) add(member []byte, score float64) {
	var packed [8]byte
	binary.LittleEndian.PutUint64(packed[:], math.Float64bits(score))
	z.items.insert(z.after(member, score), member, packed[:])
	if index := z.index(); index != nil {
		index.put(member, packed[:])
	} else if !z.items.leaf() {
		m := new(memberIndex)
		for member, score := range z.items.all() {
			m.pairs.put(member, score)
		}
		z.more = m
	}
}

// rescore moves a member from the score that it has to another.
func (z *scored) rescore(member []byte, old, score float64) {
	rank := z.after(member, old)
	z.items.remove(rank-1, rank)
	z.add(member, score)
}

func (z *scored) drop(member []byte) bool {
	score, found := z.score(member)
	if found {
		rank := z.after(member, score)
		z.remove(rank-1, rank)
	}
	return found
}

// remove deletes the ranks [from, to).
func (z *scored) remove(from, to int) {
	if index := z.index(); index != nil && to-from < z.items.n {
		for r := z.items.from(from); r.rank < to; {
			member, _ := r.next()
			index.drop(member)
		}
	}
	z.items.remove(from, to)
	// The margin keeps a set at the edge of one leaf from being indexed anew at each write.
	if z.items.leaf() && z.items.size <= packedMax/2 {
		z.more = nil
	}
}
