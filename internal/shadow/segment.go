package shadow

import (
	"bytes"
	"iter"
	"slices"
)

// A segment splits at these bounds, which so bound the work of any one step on a
// table. With its spare room the block stays within the allocator's size classes.
const (
	segmentBytes   = 28 << 10
	segmentRecords = 768
	minBlock       = 2 << 10
	minSlots       = 8
)

// A slot points to a record: 15 bits of the key's hash, a mark, and the record's
// offset plus one. The zero slot is free.
type slot uint32

const (
	offsetMask slot = 1<<16 - 1
	// marked says that the snapshot of the segment's epoch has no need of the record.
	marked   slot = 1 << 16
	tagShift      = 17
)

func tagOf(hash uint64) slot { return slot(hash) << tagShift }

func (s slot) home(mask int) int { return int(s>>tagShift) & mask }

// A segment holds the keys whose hashes share their first depth bits.
type segment struct {
	slots    []slot // linear probing; the length is a power of two
	block    []byte // records, and the gaps that removed ones left
	boxes    []*box
	count    int
	live     int   // bytes of block that are not gaps
	earliest int64 // no deadline here ends before it
	epoch    uint64
	depth    uint8
}

func newSegment(depth uint8, count, size int, epoch uint64) *segment {
	return &segment{slots: make([]slot, slotsFor(count)), block: blockFor(size), earliest: never, epoch: epoch, depth: depth}
}

func slotsFor(count int) int {
	n := minSlots
	for count > n*3/4 {
		n *= 2
	}
	return n
}

func blockFor(size int) []byte { return slices.Grow([]byte(nil), size+size/8) }

func (s *segment) record(sl slot) record { return s.block[(sl&offsetMask)-1:] }

func (s *segment) records() iter.Seq2[slot, record] {
	return func(yield func(slot, record) bool) {
		for _, sl := range s.slots {
			if sl != 0 && !yield(sl, s.record(sl)) {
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

// add makes a record of room bytes at the end of the block, which has them.
func (s *segment) add(sl slot, room int) record {
	if s.count++; s.count > len(s.slots)*3/4 {
		s.resize(s.count)
	}
	offset := len(s.block)
	s.block = s.block[:offset+room]
	s.live += room
	s.place(sl&^offsetMask | slot(offset+1))
	r := record(s.block[offset:])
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
	if d := r.deadline(); d.isSet() {
		s.earliest = min(s.earliest, d.hi)
	}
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
	mask := len(s.slots) - 1
	for j := (i + 1) & mask; s.slots[j] != 0; j = (j + 1) & mask {
		if (j-s.slots[j].home(mask))&mask >= (j-i)&mask {
			s.slots[i], i = s.slots[j], j
		}
	}
	s.slots[i] = 0
}

// packInto moves the records to the empty dst, without their gaps.
func (s *segment) packInto(dst []byte) []byte {
	for i, sl := range s.slots {
		if sl != 0 {
			r := s.record(sl)
			s.slots[i] = sl&^offsetMask | slot(len(dst)+1)
			dst = append(dst, r[:r.room()]...)
		}
	}
	return dst
}

// reserve makes room at the end of the block. If closing the gaps is enough,
// that is done through spare, so that steady churn makes no garbage.
func (s *segment) reserve(room int, spare *[]byte) {
	switch need := s.live + room; {
	case len(s.block)+room <= cap(s.block):
	case need <= cap(s.block)-cap(s.block)/16:
		*spare = s.packInto((*spare)[:0])
		s.block = append(s.block[:0], *spare...)
	default:
		s.block = s.packInto(blockFor(need))
	}
}

// trim gives back the memory that removals have freed.
func (s *segment) trim() {
	if cap(s.block) > minBlock && s.live < cap(s.block)/2 {
		s.block = s.packInto(blockFor(max(s.live, minBlock*3/4)))
		s.resize(s.count + s.count/4)
	}
}
