package shadow

import (
	"bytes"
	"encoding/binary"
	"iter"
	"math/bits"
	"slices"
)

// Leaves are scanned from their start, so these bound the cost of a look-up.
const (
	leafBytes = 1024
	leafPairs = 96
	fanout    = 48
)

// A tree is a sequence of pairs of byte strings, addressed by rank: a counted
// B+tree whose leaves are packed bytes. It imposes no order; a user that keeps
// the pairs sorted can search them. A pair larger than a leaf gets one to itself.
//
// A node may be written only if it and all its ancestors are owned. Clearing the
// flag on the root therefore freezes the whole tree, and later writes copy just
// the path that they take.
type tree struct {
	data  []byte // in a leaf; a deeper root keeps the empty buffer of a dropped leaf here
	kids  []tree // in any other node
	n     int    // pairs
	size  int    // bytes in all leaves
	owned bool
}

func uvarintSize(n int) int { return (bits.Len(uint(n)|1) + 6) / 7 }

func pairSize(a, b []byte) int {
	return uvarintSize(len(a)) + uvarintSize(len(b)) + len(a) + len(b)
}

func putPair(dst, a, b []byte) {
	i := binary.PutUvarint(dst, uint64(len(a)))
	i += binary.PutUvarint(dst[i:], uint64(len(b)))
	i += copy(dst[i:], a)
	copy(dst[i:], b)
}

func nextPair(data []byte) (a, b, rest []byte) {
	la, lb, i := int(data[0]), int(data[1]), 2
	if la|lb >= 0x80 {
		x, n := binary.Uvarint(data)
		y, m := binary.Uvarint(data[n:])
		la, lb, i = int(x), int(y), n+m
	}
	j, end := i+la, i+la+lb
	return data[i:j:j], data[j:end:end], data[end:]
}

func skipPairs(data []byte, n int) []byte {
	for range n {
		_, _, data = nextPair(data)
	}
	return data
}

func (t *tree) leaf() bool { return t.kids == nil }

// freeze returns a copy that no later write to t shows in.
func (t *tree) freeze() tree {
	t.owned = false
	return *t
}

// own makes the node writable. Its ancestors must be so already.
func (t *tree) own() {
	if t.owned {
		return
	}
	t.owned = true
	t.data = bytes.Clone(t.data)
	t.kids = slices.Clone(t.kids)
	for i := range t.kids {
		t.kids[i].owned = false
	}
}

// deepen moves the root one level down.
func (t *tree) deepen() {
	if t.leaf() && len(t.data) <= packedMax {
		t.data = bytes.Clone(t.data) // it may be an entry's scratch space
	}
	*t = tree{kids: []tree{*t}, n: t.n, size: t.size, owned: true}
}

func (t *tree) offset(rank int) int {
	if rank == t.n {
		return len(t.data)
	}
	return len(t.data) - len(skipPairs(t.data, rank))
}

// kid returns the child that holds rank, and the rank within it.
func (t *tree) kid(rank int) (i, within int) {
	for i < len(t.kids)-1 && rank >= t.kids[i].n {
		rank -= t.kids[i].n
		i++
	}
	return i, rank
}

// tail returns the packed pairs from rank to the end of its leaf.
func (t *tree) tail(rank int) []byte {
	for !t.leaf() {
		var i int
		i, rank = t.kid(rank)
		t = &t.kids[i]
	}
	return skipPairs(t.data, rank)
}

// at returns a pair, which is valid until the next write.
func (t *tree) at(rank int) (a, b []byte) {
	a, b, _ = nextPair(t.tail(rank))
	return a, b
}

func (t *tree) first() (a, b []byte) {
	for !t.leaf() {
		t = &t.kids[0]
	}
	a, b, _ = nextPair(t.data)
	return a, b
}

// search returns the rank of the first pair that is beyond, and the pair before
// it, if there is one. Every pair after one that is beyond must be so too.
func (t *tree) search(beyond func(a, b []byte) bool) (rank int, prevA, prevB []byte) {
	for !t.leaf() {
		lo, hi := 1, len(t.kids)
		for lo < hi {
			if mid := (lo + hi) / 2; beyond(t.kids[mid].first()) {
				hi = mid
			} else {
				lo = mid + 1
			}
		}
		for i := range lo - 1 {
			rank += t.kids[i].n
		}
		t = &t.kids[lo-1]
	}
	for data := t.data; len(data) > 0; rank++ {
		a, b, rest := nextPair(data)
		if beyond(a, b) {
			break
		}
		prevA, prevB, data = a, b, rest
	}
	return rank, prevA, prevB
}

// find looks key up in a tree that is sorted by the first half of its pairs. The
// rank is where the key is, or where it belongs.
func (t *tree) find(key []byte) (rank int, value []byte, found bool) {
	rank, a, b := t.search(func(a, _ []byte) bool { return bytes.Compare(a, key) > 0 })
	if rank > 0 && bytes.Equal(a, key) {
		return rank - 1, b, true
	}
	return rank, nil, false
}

// put sets key in a sorted tree.
func (t *tree) put(key, value []byte) (added, changed bool) {
	rank, old, found := t.find(key)
	switch {
	case !found:
		t.insert(rank, key, value)
	case bytes.Equal(old, value):
		return false, false
	case len(old) == len(value):
		t.overwrite(rank, key, value)
	default:
		t.replace(rank, key, value)
	}
	return !found, true
}

// drop removes key from a sorted tree, and reports whether it was there.
func (t *tree) drop(key []byte) bool {
	rank, _, found := t.find(key)
	if found {
		t.remove(rank, rank+1)
	}
	return found
}

func (t *tree) fits(size int) bool {
	return t.n == 0 || t.n < leafPairs && t.size+size <= leafBytes
}

// insert adds a copy of a pair before rank. The pair must not point into t.
func (t *tree) insert(rank int, a, b []byte) {
	size := pairSize(a, b)
	if t.leaf() {
		if t.fits(size) {
			t.splice(rank, a, b, size)
			return
		}
		t.deepen()
	}
	t.insertBelow(rank, a, b, size, &t.data)
	if len(t.kids) > fanout {
		t.deepen()
		t.splitNode(0)
	}
}

func (t *tree) insertBelow(rank int, a, b []byte, size int, spare *[]byte) {
	t.own()
	t.n++
	t.size += size
	for {
		i, r := t.kid(rank)
		// Between two children, choosing the emptier one keeps any order of
		// insertion from leaving a trail of leaves with one pair each.
		if r == 0 && i > 0 && t.kids[i-1].size < t.kids[i].size {
			i--
			r = t.kids[i].n
		}
		switch kid := &t.kids[i]; {
		case !kid.leaf():
			kid.insertBelow(r, a, b, size, spare)
			if len(kid.kids) > fanout {
				t.splitNode(i)
			}
			return
		case kid.fits(size):
			kid.splice(r, a, b, size)
			return
		case r == 0 || r == kid.n:
			fresh := tree{data: *spare, owned: true}
			if *spare = nil; cap(fresh.data) < size {
				// A run of pushes goes on to fill this leaf like the one before.
				fresh.data = make([]byte, 0, max(size, min(kid.size, leafBytes)))
			}
			fresh.splice(0, a, b, size)
			t.kids = slices.Insert(t.kids, i+min(r, 1), fresh)
			return
		case size > leafBytes/4:
			t.splitLeaf(i, r)
		default:
			t.splitLeaf(i, kid.n/2)
		}
	}
}

func (t *tree) splice(rank int, a, b []byte, size int) {
	at, end := t.offset(rank), len(t.data)
	if need := end + size; !t.owned || need > cap(t.data) {
		room := max(need, min(need+need/4, leafBytes))
		t.data, t.owned = append(slices.Grow([]byte(nil), room), t.data...), true
	}
	t.data = t.data[:end+size]
	copy(t.data[at+size:], t.data[at:end])
	putPair(t.data[at:], a, b)
	t.n++
	t.size += size
}

func (t *tree) splitLeaf(i, rank int) {
	old := t.kids[i]
	at := old.offset(rank)
	t.kids[i] = tree{data: bytes.Clone(old.data[:at]), n: rank, size: at, owned: true}
	right := tree{data: bytes.Clone(old.data[at:]), n: old.n - rank, size: old.size - at, owned: true}
	t.kids = slices.Insert(t.kids, i+1, right)
}

func (t *tree) splitNode(i int) {
	kids := t.kids[i].kids
	half := len(kids) / 2
	t.kids[i] = parentOf(kids[:half])
	t.kids = slices.Insert(t.kids, i+1, parentOf(kids[half:]))
}

func parentOf(kids []tree) tree {
	t := tree{kids: slices.Clone(kids), owned: true}
	t.recount()
	return t
}

func (t *tree) recount() {
	t.n, t.size = 0, 0
	for i := range t.kids {
		t.n += t.kids[i].n
		t.size += t.kids[i].size
	}
}

// replace overwrites the pair at rank. The new one must not point into t.
func (t *tree) replace(rank int, a, b []byte) {
	if pairSize(t.at(rank)) != pairSize(a, b) {
		t.remove(rank, rank+1)
		t.insert(rank, a, b)
		return
	}
	t.overwrite(rank, a, b)
}

// overwrite is replace by a pair of the same size.
func (t *tree) overwrite(rank int, a, b []byte) {
	for t.own(); !t.leaf(); t.own() {
		var i int
		i, rank = t.kid(rank)
		t = &t.kids[i]
	}
	putPair(skipPairs(t.data, rank), a, b)
}

// remove deletes the ranks [from, to), at a cost that does not grow with their number.
func (t *tree) remove(from, to int) {
	if from >= to {
		return
	}
	if to-from == t.n && (!t.leaf() || t.size > leafBytes) {
		*t = tree{}
		return
	}
	t.cut(from, to, &t.data)
	for len(t.kids) == 1 {
		only := t.kids[0]
		only.owned = only.owned && t.owned
		*t = only
	}
}

func (t *tree) cut(from, to int, spare *[]byte) {
	t.own()
	if t.leaf() {
		rest := skipPairs(t.data, from)
		t.data = append(t.data[:len(t.data)-len(rest)], skipPairs(rest, to-from)...)
		t.n, t.size = t.n-(to-from), len(t.data)
		return
	}
	first, r := t.kid(from)
	kept, i := first, first
	for left := to - from; left > 0; i, r = i+1, 0 {
		kid := &t.kids[i]
		n := min(left, kid.n-r)
		left -= n
		if n < kid.n {
			kid.cut(r, r+n, spare)
			t.kids[kept] = *kid
			kept++
		} else if kid.owned && kid.leaf() && cap(kid.data) <= leafBytes {
			*spare = kid.data[:0] // a queue needs a leaf at one end as often as it drops one at the other
		}
	}
	t.kids = slices.Delete(t.kids, kept, i)
	t.recount()
	t.merge(first)
	t.merge(first - 1)
}

// merge joins child i and the next if one node holds both with room to spare.
func (t *tree) merge(i int) {
	if i < 0 || i+1 >= len(t.kids) {
		return
	}
	left, right := &t.kids[i], &t.kids[i+1]
	if left.leaf() {
		if left.size+right.size > leafBytes*3/4 || left.n+right.n > leafPairs*3/4 {
			return
		}
		left.own()
		left.data = append(left.data, right.data...)
	} else {
		if len(left.kids)+len(right.kids) > fanout*3/4 {
			return
		}
		left.own()
		right.own()
		left.kids = append(left.kids, right.kids...)
	}
	left.n += right.n
	left.size += right.size
	t.kids = slices.Delete(t.kids, i+1, i+2)
}

// A reader goes through the pairs of a tree that is not written meanwhile.
type reader struct {
	tree *tree
	rank int
	leaf []byte
}

func (t *tree) from(rank int) reader { return reader{tree: t, rank: rank} }

func (r *reader) more() bool { return r.rank < r.tree.n }

// peek returns the first half of the next pair.
func (r *reader) peek() []byte {
	if len(r.leaf) == 0 {
		r.leaf = r.tree.tail(r.rank)
	}
	a, _, _ := nextPair(r.leaf)
	return a
}

func (r *reader) next() (a, b []byte) {
	if len(r.leaf) == 0 {
		r.leaf = r.tree.tail(r.rank)
	}
	a, b, r.leaf = nextPair(r.leaf)
	r.rank++
	return a, b
}

func (t *tree) all() iter.Seq2[[]byte, []byte] {
	return func(yield func(a, b []byte) bool) {
		for r := t.from(0); r.more(); {
			if !yield(r.next()) {
				return
			}
		}
	}
}

// sameNodes reports that two trees are frozen from one, and so equal.
func (t *tree) sameNodes(u *tree) bool {
	return !t.leaf() && len(t.kids) == len(u.kids) && &t.kids[0] == &u.kids[0]
}

func (t *tree) equal(u *tree) bool { return t.size == u.size && t.matches(u, bytes.Equal) }

// matches compares the first halves of the pairs exactly, and the second by same.
func (t *tree) matches(u *tree, same func(ours, theirs []byte) bool) bool {
	if t.n != u.n {
		return false
	}
	if t.sameNodes(u) {
		return true
	}
	for r, s := t.from(0), u.from(0); r.more(); {
		a, b := r.next()
		if x, y := s.next(); !bytes.Equal(a, x) || !same(b, y) {
			return false
		}
	}
	return true
}
