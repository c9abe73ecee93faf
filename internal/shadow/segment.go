package shadow

import (
	"bytes"
	"iter"
	"slices"
)

// A segment splits at these bounds, which so bound the work of any one step on a
// table. With its gaps and the unused ends of its blocks it stays within the 64 KB
// that a slot can address.
const (
	segmentBytes   = 40 << 10
	segmentRecords = 768
	minSlots       = 8
)

// Records lie in blocks of one size, and never span two. A segment therefore grows
// without copying, and any block that one frees suits any other.
const blockSize = 4 << 10

type block [blockSize]byte

// A blockPool keeps enough free blocks that rearranging a segment makes no garbage.
type blockPool []*block

const maxPooledBlocks = 32

func (p *blockPool) get() *block {
	last := len(*p) - 1
	if last < 0 {
		// A fresh page that is read before it is written faults twice.
		b := new(block)
		b[0] = 1
		return b
	}
	b := (*p)[last]
	(*p)[last], *p = nil, (*p)[:last]
	return b
}

func (p *blockPool) put(blocks []*block) {
	*p = append(*p, blocks[:min(len(blocks), maxPooledBlocks-len(*p))]...)
}

// A slot points to a record: 15 bits of the key's hash, a mark, and the record's
// offset plus one. The zero slot is free.
type slot uint32

const (
	offsetMask slot = 1<<16 - 1
	// marked says that the snapshot or handover of the segment's epoch has no need of the record.
	marked   slot = 1 << 16
	tagShift      = 17
)

func tagOf(hash uint64) slot { return slot(hash) << tagShift }

func (s slot) home(mask int) int { return int(s>>tagShift) & mask }

// A segment holds the keys whose hashes share their first depth bits.
type segment struct {
	slots    []slot // linear probing; the length is a power of two
	blocks   [(1 << 16) / blockSize]*block
	end      int // where the next record goes, counted through the blocks
	boxes    []*box
	count    int
	live     int   // bytes in records
	gaps     int   // bytes that removed records left
	earliest int64 // no deadline here ends before it
	epoch    uint64
	depth    uint8
	warmth   byte // keeps the compiler from dropping what is read only to be in the cache
	pool     *blockPool
}

func newSegment(pool *blockPool, depth uint8, count int, epoch uint64) *segment {
	return &segment{slots: make([]slot, slotsFor(count)), earliest: never, epoch: epoch, depth: depth, pool: pool}
}

func slotsFor(count int) int {
	n := minSlots
	for count > n*3/4 {
		n *= 2
	}
	return n
}

func (s *segment) record(sl slot) record {
	offset := sl&offsetMask - 1
	return s.blocks[offset/blockSize][offset%blockSize:]
}

func (s *segment) usedBlocks() []*block { return s.blocks[:(s.end+blockSize-1)/blockSize] }

func (s *segment) records() iter.Seq2[slot, record] {
	return func(yield func(slot, record) bool) {
		for _, sl := range s.slots {
			if sl != 0 && !yield(sl, s.record(sl)) {
				return
			}
		}
	}
}

// unmarked yields the records that a walk of this epoch needs, each with the index of its slot.
func (s *segment) unmarked(epoch uint64) iter.Seq2[int, record] {
	return func(yield func(int, record) bool) {
		if s.enter(epoch); s.count == 0 {
			return
		}
		for i, sl := range s.slots {
			if sl != 0 && sl&marked == 0 && !yield(i, s.record(sl)) {
				return
			}
		}
	}
}

// after returns the first hash beyond the segment that holds hash, or 0 after the last.
func (s *segment) after(hash uint64) uint64 { return (hash | (1<<(64-s.depth) - 1)) + 1 }

// find returns the index of the key's slot, or -1.
func (s *segment) find(hash uint64, key []byte) int {
	tag, mask := tagOf(hash), len(s.slots)-1
	for i := tag.home(mask); s.slots[i] != 0; i = (i + 1) & mask {
		if sl := s.slots[i]; (sl^tag)>>tagShift == 0 && bytes.Equal(s.record(sl).key(s.boxes), key) {
			return i
		}
	}
	return -1
}

// enter clears the marks that an earlier snapshot left.
func (s *segment) enter(epoch uint64) {
	if s.epoch != epoch {
		s.epoch = epoch
		for i := range s.slots {
			s.slots[i] &^= marked
		}
	}
}

func (s *segment) place(sl slot) {
	mask := len(s.slots) - 1
	i := sl.home(mask)
	for s.slots[i] != 0 {
		i = (i + 1) & mask
	}
	s.slots[i] = sl
}

func (s *segment) resize(count int) {
	old := s.slots
	s.slots = make([]slot, slotsFor(count))
	for _, sl := range old {
		if sl != 0 {
			s.place(sl)
		}
	}
}

func (s *segment) hasRoom(room int) bool { return s.end+room <= len(s.usedBlocks())*blockSize }

// claim takes room bytes at the end, and returns sl pointing at them.
func (s *segment) claim(sl slot, room int) slot {
	if !s.hasRoom(room) {
		n := len(s.usedBlocks())
		s.blocks[n], s.end = s.pool.get(), n*blockSize
	}
	s.end += room
	return sl&^offsetMask | slot(s.end-room+1)
}

// add makes a record of room bytes. It may move the others.
func (s *segment) add(sl slot, room int) record {
	if !s.hasRoom(room) && s.gaps > s.live/16 {
		s.compact()
	}
	if s.count++; s.count > len(s.slots)*3/4 {
		s.resize(s.count)
	}
	s.live += room
	sl = s.claim(sl, room)
	s.place(sl)
	r := s.record(sl)
	r.setRoom(room)
	return r
}

// take copies in a record of another segment.
func (s *segment) take(from *segment, sl slot) {
	old := from.record(sl)
	r := s.add(sl, old.room())
	copy(r, old[:old.size()])
	if old.boxed() {
		r.setBoxNumber(len(s.boxes))
		s.boxes = append(s.boxes, from.boxes[old.boxNumber()])
	}
	s.earliest = min(s.earliest, s.due(r))
}

// keep returns the number under which the segment now holds b.
func (s *segment) keep(b *box) int {
	if i := slices.Index(s.boxes, nil); i >= 0 {
		s.boxes[i] = b
		return i
	}
	s.boxes = append(s.boxes, b)
	return len(s.boxes) - 1
}

// remove frees slot i, and closes the gap so that probes need no tombstones.
func (s *segment) remove(i int) {
	r := s.record(s.slots[i])
	if r.boxed() {
		s.boxes[r.boxNumber()] = nil
	}
	s.count--
	s.live -= r.room()
	s.gaps += r.room()
	mask := len(s.slots) - 1
	for j := (i + 1) & mask; s.slots[j] != 0; j = (j + 1) & mask {
		if (j-s.slots[j].home(mask))&mask >= (j-i)&mask {
			s.slots[i], i = s.slots[j], j
		}
	}
	s.slots[i] = 0
}

// compact closes the gaps.
func (s *segment) compact() {
	old := *s
	s.blocks, s.end, s.gaps = [len(s.blocks)]*block{}, 0, 0
	for i, sl := range s.slots {
		if sl != 0 {
			r := old.record(sl)
			s.slots[i] = s.claim(sl, r.room())
			copy(s.record(s.slots[i]), r[:r.size()])
		}
	}
	old.free()
}

// free ends the segment's use of its blocks.
func (s *segment) free() { s.pool.put(s.usedBlocks()) }

// trim gives back the memory that removals have freed.
func (s *segment) trim() {
	if s.gaps > max(s.live/2, blockSize) {
		s.compact()
		if slotsFor(2*s.count) < len(s.slots) {
			s.resize(2 * s.count)
		}
	}
}
