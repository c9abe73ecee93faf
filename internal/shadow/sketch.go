package shadow

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"slices"
)

// A HyperLogLog is a string: "HYLL", the encoding, three unused bytes, the cached
// count, and the registers. Dense registers take six bits each, lowest first. Sparse
// ones are runs:
//
//	00nnnnnn            n+1 zeros
//	01nnnnnn nnnnnnnn   n+1 zeros
//	1vvvvvnn            n+1 registers of v+1
//
// The same registers can be cut into runs in many ways, and clients can see which,
// so runs are split and joined exactly where a server does it.
const (
	hllMagic      = "HYLL"
	hllEncodingAt = 4
	hllCountAt    = 8
	hllHeaderSize = 16
	hllStaleBit   = 0x80 // of the header's last byte

	hllDense  = 0
	hllSparse = 1

	hllIndexBits = 14
	hllRegisters = 1 << hllIndexBits
	hllMaxRank   = 64 - hllIndexBits + 1
	hllDenseSize = hllHeaderSize + hllRegisters*6/8

	hllMaxRunRank    = 32
	hllMaxRunLength  = 4
	hllMaxShortZeros = 64
	hllJoinSteps     = 5 // how far a server looks for runs to join

	hllEmpty = hllMagic + "\x01\x00\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x00" + "\x7f\xff"
)

// Servers differ in how much of the damage they notice.
var errCorruptSketch = fmt.Errorf("the HyperLogLog is corrupt, so %w", errUnsure)

const (
	murmurFactor = 0xc6a4a7935bd1e995
	murmurShift  = 47
	murmurSeed   = 0xadc83b19
)

// murmur is MurmurHash64A, with the seed that Redis uses.
func murmur(b []byte) uint64 {
	h := murmurSeed ^ uint64(len(b))*murmurFactor
	for ; len(b) >= 8; b = b[8:] {
		k := binary.LittleEndian.Uint64(b) * murmurFactor
		h = (h ^ (k^k>>murmurShift)*murmurFactor) * murmurFactor
	}
	if len(b) > 0 {
		var rest [8]byte
		copy(rest[:], b)
		h = (h ^ binary.LittleEndian.Uint64(rest[:])) * murmurFactor
	}
	h = (h ^ h>>murmurShift) * murmurFactor
	return h ^ h>>murmurShift
}

// hllPlace returns the register that an element falls in, and the value that it offers.
func hllPlace(element []byte) (index int, rank uint8) {
	h := murmur(element)
	return int(h % hllRegisters), uint8(min(bits.TrailingZeros64(h>>hllIndexBits)+1, hllMaxRank))
}

// A sketch is a HyperLogLog whose header is sound. It copies the bytes that it was
// given before it first changes them.
type sketch struct {
	data  []byte
	owned bool
	limit int    // the size that a sparse sketch does not grow beyond
	hint  hllRun // where the last search ended, so that rising indexes cost one pass
}

// An hllRun is a run of registers in a sparse sketch.
type hllRun struct {
	at, size      int // in bytes
	first, length int // in registers
	rank          uint8
}

func (r hllRun) end() int { return r.first + r.length }

func isSketch(data []byte) bool {
	if len(data) < hllHeaderSize || string(data[:len(hllMagic)]) != hllMagic {
		return false
	}
	return data[hllEncodingAt] == hllSparse || data[hllEncodingAt] == hllDense && len(data) == hllDenseSize
}

func (s *sketch) dense() bool { return s.data[hllEncodingAt] == hllDense }

func (s *sketch) own() {
	if !s.owned {
		s.data, s.owned = bytes.Clone(s.data), true
	}
}

// cached returns the count in the header, unless that is stale.
func (s *sketch) cached() (int64, bool) {
	count := int64(binary.LittleEndian.Uint64(s.data[hllCountAt:]))
	return count, count >= 0
}

func (s *sketch) forgetCount() {
	s.own()
	s.data[hllHeaderSize-1] |= hllStaleBit
}

// runAt decodes a run. One that is cut off has a size that reaches beyond the data.
func (s *sketch) runAt(at, first int) hllRun {
	switch b := s.data[at]; {
	case b >= 0x80:
		return hllRun{at, 1, first, int(b&3) + 1, b>>2&31 + 1}
	case b < 0x40:
		return hllRun{at, 1, first, int(b) + 1, 0}
	case at+1 == len(s.data):
		return hllRun{at, 2, first, 0, 0}
	default:
		return hllRun{at, 2, first, int(b&0x3f)<<8 + int(s.data[at+1]) + 1, 0}
	}
}

func appendRun(dst []byte, rank uint8, length int) []byte {
	switch n := length - 1; {
	case length == 0:
		return dst
	case rank > 0:
		return append(dst, 0x80|(rank-1)<<2|byte(n))
	case length <= hllMaxShortZeros:
		return append(dst, byte(n))
	default:
		return append(dst, 0x40|byte(n>>8), byte(n))
	}
}

// check makes sure that the runs cover every register once. The methods below rely on it.
func (s *sketch) check() error {
	if s.dense() {
		return nil
	}
	at, first := hllHeaderSize, 0
	for at < len(s.data) && first < hllRegisters {
		r := s.runAt(at, first)
		at, first = at+r.size, r.end()
	}
	if at != len(s.data) || first != hllRegisters {
		return errCorruptSketch
	}
	return nil
}

// Four dense registers share three bytes.
func denseGroup(data []byte, index int) (group uint32, at, shift int) {
	at = hllHeaderSize + index/4*3
	return uint32(data[at]) | uint32(data[at+1])<<8 | uint32(data[at+2])<<16, at, index % 4 * 6
}

func denseRank(data []byte, index int) uint8 {
	group, _, shift := denseGroup(data, index)
	return uint8(group >> shift & 63)
}

func setDenseRank(data []byte, index int, rank uint8) {
	group, at, shift := denseGroup(data, index)
	group = group&^(63<<shift) | uint32(rank)<<shift
	data[at], data[at+1], data[at+2] = byte(group), byte(group>>8), byte(group>>16)
}

type hllRanks [hllRegisters]uint8

// mergeInto raises each of ranks to the sketch's register.
func (s *sketch) mergeInto(ranks *hllRanks) {
	if s.dense() {
		for i := 0; i < hllRegisters; i += 4 {
			group, _, _ := denseGroup(s.data, i)
			for j := range 4 {
				ranks[i+j] = max(ranks[i+j], uint8(group>>(6*j)&63))
			}
		}
		return
	}
	for r := (hllRun{at: hllHeaderSize}); r.end() < hllRegisters; {
		r = s.runAt(r.at+r.size, r.end())
		for i := r.first; r.rank > 0 && i < r.end(); i++ {
			ranks[i] = max(ranks[i], r.rank)
		}
	}
}

func (s *sketch) makeDense() {
	if s.dense() {
		return
	}
	var ranks hllRanks
	s.mergeInto(&ranks)
	data := make([]byte, hllDenseSize)
	copy(data, s.data[:hllHeaderSize])
	data[hllEncodingAt] = hllDense
	for i, rank := range &ranks {
		setDenseRank(data, i, rank)
	}
	s.data, s.owned = data, true
}

// raise lifts a register to rank, and reports whether it was lower.
func (s *sketch) raise(index int, rank uint8) bool {
	if !s.dense() {
		before, r := s.find(index)
		if rank <= r.rank {
			return false
		}
		if s.split(r, index, rank) {
			s.join(before.at)
			return true
		}
		s.makeDense()
	}
	if rank <= denseRank(s.data, index) {
		return false
	}
	s.own()
	setDenseRank(s.data, index, rank)
	return true
}

// find returns the run that holds a register, and the one before it unless it is the first.
func (s *sketch) find(index int) (before, r hllRun) {
	// No change has moved the start of the hinted run, but it may have grown.
	if r = s.runAt(max(s.hint.at, hllHeaderSize), s.hint.first); index < r.end() {
		r = s.runAt(hllHeaderSize, 0)
	}
	for before = r; index >= r.end(); {
		before, r = r, s.runAt(r.at+r.size, r.end())
	}
	s.hint = before
	return before, r
}

// split gives one register of r a run of its own, if the sketch can stay sparse.
func (s *sketch) split(r hllRun, index int, rank uint8) bool {
	if rank > hllMaxRunRank {
		return false
	}
	var room [5]byte
	runs := appendRun(room[:0], r.rank, index-r.first)
	runs = appendRun(runs, rank, 1)
	runs = appendRun(runs, r.rank, r.end()-index-1)
	if growth := len(runs) - r.size; growth > 0 && len(s.data)+growth > s.limit {
		return false
	}
	s.own()
	s.data = slices.Replace(s.data, r.at, r.at+r.size, runs...)
	return true
}

// join makes one run of equal neighbours, in the few steps that a server takes.
func (s *sketch) join(at int) {
	for range hllJoinSteps {
		r := s.runAt(at, 0)
		if at+r.size == len(s.data) {
			return
		}
		next := s.runAt(at+r.size, 0)
		if length := r.length + next.length; r.rank > 0 && r.rank == next.rank && length <= hllMaxRunLength {
			appendRun(s.data[:at], r.rank, length)
			s.data = slices.Delete(s.data, next.at, next.at+1)
		} else {
			at = next.at
		}
	}
}

// estimate returns the count before rounding, by the improved estimator of Otmar Ertl,
// "New cardinality estimation algorithms for HyperLogLog sketches". The conversions
// keep the compiler from fusing products with sums.
func (s *sketch) estimate() float64 {
	var (
		ranks  hllRanks
		counts [64]int
	)
	s.mergeInto(&ranks)
	for _, rank := range &ranks {
		counts[rank]++
	}
	const m, alpha = hllRegisters, 0.5 / math.Ln2
	sum := float64(m * ertlTau(float64(m-counts[hllMaxRank])/m))
	for rank := hllMaxRank - 1; rank > 0; rank-- {
		sum = (sum + float64(counts[rank])) / 2
	}
	return alpha * m * m / (sum + float64(m*ertlSigma(float64(counts[0])/m)))
}

// ertlSigma is x plus the sum of x^(2^k) * 2^(k-1) over k ≥ 1.
func ertlSigma(x float64) float64 {
	if x == 1 {
		return math.Inf(1)
	}
	sum := x
	for weight, last := 1.0, -1.0; sum != last; weight *= 2 {
		x *= x
		last, sum = sum, sum+float64(x*weight)
	}
	return sum
}

// ertlTau is a third of 1 - x less the sum of (1 - x^(2^-k))² * 2^-k over k ≥ 1.
func ertlTau(x float64) float64 {
	if x == 0 || x == 1 {
		return 0
	}
	sum := 1 - x
	for weight, last := 0.5, -1.0; sum != last; weight /= 2 {
		x = math.Sqrt(x)
		last, sum = sum, sum-float64((1-x)*(1-x)*weight)
	}
	return sum / 3
}
