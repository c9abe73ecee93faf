package proxy

// outbox holds a client's replies in order, each until the write that it
// depends on is safe.
type outbox struct {
	buf   buffer
	gone  int64 // bytes that have left buf
	holds queue[hold]
}

// hold keeps back all from offset on, until need is safe.
type hold struct {
	offset int64
	need   seq
}

// add queues a reply. A need of 0 adds no wait of its own.
func (o *outbox) add(reply []byte, need seq) {
	if need > 0 && (o.holds.len() == 0 || need > o.holds.back().need) {
		o.holds.push(hold{o.gone + int64(o.buf.len()), need})
	}
	o.buf.write(reply)
}

// ready returns the bytes that may leave.
func (o *outbox) ready(safe seq) []byte {
	for o.holds.len() > 0 && o.holds.front().need <= safe {
		o.holds.pop()
	}
	if o.holds.len() == 0 {
		return o.buf.bytes()
	}
	return o.buf.bytes()[:o.holds.front().offset-o.gone]
}

// discard drops n ready bytes.
func (o *outbox) discard(n int) {
	o.gone += int64(n)
	o.buf.discard(n)
}

// take removes n ready bytes for another goroutine to send.
func (o *outbox) take(n int) []byte {
	o.gone += int64(n)
	return o.buf.take(n)
}

// cut drops the first reply that depends on a write after last, and all behind
// it. It reports whether there was one.
func (o *outbox) cut(last seq) bool {
	for i, h := range o.holds.all() {
		if h.need > last {
			o.buf.data = o.buf.data[:o.buf.head+int(h.offset-o.gone)]
			o.holds.items = o.holds.items[:o.holds.head+i]
			return true
		}
	}
	return false
}
