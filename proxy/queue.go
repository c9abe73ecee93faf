package proxy

// queue is a first-in, first-out list that reuses its memory.
type queue[T any] struct {
	items []T
	head  int
}

func (q *queue[T]) len() int  { return len(q.items) - q.head }
func (q *queue[T]) all() []T  { return q.items[q.head:] }
func (q *queue[T]) front() *T { return &q.items[q.head] }
func (q *queue[T]) back() *T  { return &q.items[len(q.items)-1] }

func (q *queue[T]) push(item T) {
	if len(q.items) == cap(q.items) && q.head > len(q.items)/2 {
		n := copy(q.items, q.all())
		clear(q.items[n:])
		q.items, q.head = q.items[:n], 0
	}
	q.items = append(q.items, item)
}

func (q *queue[T]) pop() T {
	var zero T
	item := q.items[q.head]
	q.items[q.head] = zero
	if q.head++; q.head == len(q.items) {
		q.items, q.head = q.items[:0], 0
	}
	return item
}

// keptBuffer is the capacity that an empty buffer may keep.
const keptBuffer = 256 << 10

// buffer is a queue of bytes.
type buffer struct {
	data []byte
	head int
}

func (b *buffer) len() int      { return len(b.data) - b.head }
func (b *buffer) bytes() []byte { return b.data[b.head:] }

// write may move the bytes, so slices of them end with it.
func (b *buffer) write(p []byte) {
	if need := b.len() + len(p); len(b.data)+len(p) > cap(b.data) {
		target := b.data[:0]
		if need > cap(b.data)/2 {
			// Doubling, unlike append's growth, keeps a huge frame's copies few.
			target = make([]byte, 0, max(need, 2*b.len(), min(2*need, keptBuffer)))
		}
		target = append(target, b.bytes()...)
		b.data, b.head = target, 0
	}
	b.data = append(b.data, p...)
}

func (b *buffer) discard(n int) {
	if b.head += n; b.head < len(b.data) {
		return
	}
	b.data, b.head = b.data[:0], 0
	if cap(b.data) > keptBuffer {
		b.data = nil
	}
}

// take removes the first n bytes and gives their memory to the caller.
func (b *buffer) take(n int) []byte {
	taken := b.data[b.head : b.head+n]
	b.data, b.head = b.data[b.head+n:], 0
	if len(b.data) == 0 {
		b.data = nil
	}
	return taken
}
