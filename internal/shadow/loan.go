package shadow

import (
	"bytes"
	"slices"
)

// partBytes bounds a part. A collection that is no larger comes whole.
const partBytes = 128 << 10

// A Part says that an Item holds some of a key's elements, in any order. The parts
// of a key come in a row.
type Part struct {
	First bool
	// Total is the number of elements in all of them.
	Total int
}

// A loan gives a large hash, set or sorted set to a snapshot as that does a table: it
// walks the members where they are, and saves a member before its first change. Were
// the value frozen, each write would copy a leaf, and scattered writes soon all of them.
type loan struct {
	// head has all of the item but the elements.
	head  Item
	total int
	// value is the box's, until a write that does not name its members freezes it.
	value *Value
	box   *box
	// Once started, the members up to last have been given.
	started bool
	last    []byte
	// saved has members beyond last, each with its old value behind one byte, or with nothing if it was absent.
	saved tree
	// greatest is the last member to give. arrived counts the bytes of those that have come before it since the last part.
	greatest []byte
	arrived  int
	scratch  []byte
}

// A reach says which members of its key a command may change.
type reach uint8

const (
	anyMember reach = iota
	noMember
	eachArgument
	firstOfPairs // counted from the end, which spares parsing options
	secondOfPairs
)

func (b *box) lendable() bool {
	v := &b.value
	return v.items.size > partBytes && (v.typ == Set || v.typ == ZSet || v.typ == Hash && v.more == nil)
}

func lend(b *box, head Item) *loan {
	head.Value = Value{typ: b.value.typ}
	b.loan = &loan{head: head, total: b.value.items.n, value: &b.value, box: b}
	greatest, _ := b.loan.members().at(b.loan.total - 1)
	b.loan.greatest = bytes.Clone(greatest)
	return b.loan
}

// end lets go of the box.
func (l *loan) end() {
	if l.box != nil {
		l.box.loan, l.box = nil, nil
	}
}

// members returns the present pairs, sorted by member.
func (l *loan) members() *tree {
	if l.value.typ != ZSet {
		return &l.value.items
	}
	if index := (*scored)(l.value).index(); index != nil {
		return index
	}
	few := new(tree)
	for member, score := range l.value.items.all() {
		few.put(member, score)
	}
	return few
}

// beforeWrite takes the arguments that follow the key.
func (l *loan) beforeWrite(changes reach, args [][]byte) {
	i, step := len(args)-1, 2
	switch changes {
	case anyMember:
		l.value = new(freeze(l.value))
		l.end()
		return
	case noMember:
		return
	case eachArgument:
		step = 1
	case firstOfPairs:
		i--
	case secondOfPairs:
	}
	for members := l.members(); i >= 0; i -= step {
		member := args[i]
		if l.started && bytes.Compare(member, l.last) <= 0 || bytes.Compare(member, l.greatest) > 0 {
			continue
		}
		rank, _, known := l.saved.find(member)
		if known {
			continue
		}
		l.scratch = l.scratch[:0]
		if _, old, found := members.find(member); found {
			l.scratch = append(append(l.scratch, 0), old...)
		} else if l.started {
			l.arrived += pairSize(member, nil)
		}
		l.saved.insert(rank, member, l.scratch)
	}
}

// next puts a part into a slice, and reports whether others follow. It goes further by as
// much as has arrived, or new members could keep it from ever reaching the end.
func (l *loan) next(into *Slice) (more bool) {
	members := l.members()
	present, saved := members.from(0), l.saved.from(0)
	if l.started {
		present.rank, _, _ = members.search(func(a, _ []byte) bool { return bytes.Compare(a, l.last) > 0 })
	}
	part := tree{data: into.pairs[:0]}
	var member, value []byte
	more = true
	for left := partBytes + l.arrived; more && left > 0; left -= pairSize(member, value) {
		order := 1
		if !saved.more() {
			order = -1
		} else if present.more() {
			order = bytes.Compare(present.peek(), saved.peek())
		}
		if order <= 0 {
			member, value = present.next()
		}
		if order >= 0 {
			if member, value = saved.next(); len(value) == 0 {
				continue
			}
			value = value[1:]
		}
		at, size := len(part.data), pairSize(member, value)
		part.data = slices.Grow(part.data, size)[:at+size]
		putPair(part.data[at:], member, value)
		part.n++
		more = !bytes.Equal(member, l.greatest)
	}
	part.size = len(part.data)
	into.pairs, into.part = part.data, l.head
	into.part.Value.items, into.part.Part = part, &Part{First: !l.started, Total: l.total}
	l.started, l.last, l.arrived = true, append(l.last[:0], member...), 0
	l.saved.remove(0, saved.rank)
	return more
}
