package shadow

import (
	"bytes"
	"slices"
)

const pageSize = 32 << 10

// zeroPage stands for every page of padding. No text owns it.
var zeroPage [pageSize]byte

// A text is a string in the nodes of a tree: one leaf of plain bytes, or one
// level of pages, all full but the last. A write to a frozen text copies only
// the pages that it touches. The field n is not used.
type text tree

func flatText(b []byte, owned bool) text { return text{data: b, size: len(b), owned: owned} }

// span returns the bytes from offset to the end of their page.
func (t *text) span(offset int) []byte {
	if t.kids == nil {
		return t.data[offset:]
	}
	return t.kids[offset/pageSize].data[offset%pageSize:]
}

func (t *text) appendTo(dst []byte) []byte {
	dst = append(slices.Grow(dst, t.size), t.data...)
	for i := range t.kids {
		dst = append(dst, t.kids[i].data...)
	}
	return dst
}

// bytes returns the whole string, which costs a copy if it is in pages.
func (t *text) bytes() []byte {
	if t.kids == nil {
		return t.data
	}
	return t.appendTo(nil)
}

// holds reports whether b stands at offset.
func (t *text) holds(offset int, b []byte) bool {
	if offset+len(b) > t.size {
		return false
	}
	for len(b) > 0 {
		span := t.span(offset)
		n := min(len(span), len(b))
		if !bytes.Equal(span[:n], b[:n]) {
			return false
		}
		offset, b = offset+n, b[n:]
	}
	return true
}

func (t *text) is(b []byte) bool { return t.size == len(b) && t.holds(0, b) }

func (t *text) equal(u *text) bool {
	if t.size != u.size {
		return false
	}
	if (*tree)(t).sameNodes((*tree)(u)) {
		return true
	}
	for offset := 0; offset < t.size; {
		span := u.span(offset)
		if !t.holds(offset, span) {
			return false
		}
		offset += len(span)
	}
	return true
}

// set makes the text a copy of b, in the memory that it has if that suits.
func (t *text) set(b []byte) {
	switch {
	case len(b) > pageSize:
		*t = text{}
		t.write(0, b)
	case t.owned && t.kids == nil && cap(t.data) <= max(2*len(b), packedMax):
		*t = flatText(append(t.data[:0], b...), true)
	default:
		*t = flatText(bytes.Clone(b), true)
	}
}

// write copies b to offset, padding with zeros up to there.
func (t *text) write(offset int, b []byte) {
	size := max(t.size, offset+len(b))
	if t.kids == nil && size <= pageSize {
		t.pad(size)
		copy(t.data[offset:], b)
		return
	}
	t.paginate()
	for t.size < size {
		last := (*text)(&t.kids[len(t.kids)-1])
		if last.size < pageSize {
			n := min(pageSize-last.size, size-t.size)
			last.pad(last.size + n)
			t.size += n
			continue
		}
		n := min(pageSize, size-t.size)
		t.kids = append(t.kids, tree(flatText(zeroPage[:n], false)))
		t.size += n
	}
	for len(b) > 0 {
		t.kids[offset/pageSize].own()
		n := copy(t.span(offset), b)
		offset, b = offset+n, b[n:]
	}
}

// pad makes a flat text writable, and lengthens it to size with zeros.
func (t *text) pad(size int) {
	(*tree)(t).own()
	t.data, t.size = append(t.data, zeroPage[:size-t.size]...), size
}

// paginate gives the text a table of pages that it owns, without copying them.
func (t *text) paginate() {
	switch {
	case t.kids != nil:
		(*tree)(t).own()
	case t.size <= pageSize:
		(*tree)(t).deepen()
	default:
		pages := make([]tree, 0, t.size/pageSize+1)
		for page := range slices.Chunk(t.data, pageSize) {
			pages = append(pages, tree(flatText(page, t.owned)))
		}
		*t = text{kids: pages, size: t.size, owned: true}
	}
}
