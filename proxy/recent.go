package proxy

const (
	minRecent = 1 << 12
	maxRecent = 1 << 21
)

// recentWrites maps the hash of a key to its latest write, for as long as that
// is not safe. With 64 bits no read waits for another key's write.
type recentWrites struct {
	slots []recentWrite // linear probing; the length is a power of two
	used  int
	live  []recentWrite // scratch
}

// recentWrite is free if its hash is 0.
type recentWrite struct {
	hash uint64
	seq  seq
}

// find returns the entry of hash, or else the free one where it belongs.
func (r *recentWrites) find(hash uint64) *recentWrite {
	mask := uint64(len(r.slots) - 1)
	for i := hash >> 32; ; i++ {
		if w := &r.slots[i&mask]; w.hash == hash || w.hash == 0 {
			return w
		}
	}
}

// entry is find that takes a free entry. makeRoom must come first.
func (r *recentWrites) entry(hash uint64) *recentWrite {
	w := r.find(hash)
	if w.hash == 0 {
		w.hash = hash
		r.used++
	}
	return w
}

// makeRoom forgets the writes up to safe once the table is half full. It reports
// false if there are so many others that it has forgotten those too.
func (r *recentWrites) makeRoom(safe seq) bool {
	if 2*r.used < len(r.slots) {
		return true
	}
	live := r.live[:0]
	for _, w := range r.slots {
		if w.seq > safe {
			live = append(live, w)
		}
	}
	size := minRecent
	for size < 4*len(live) {
		size *= 2
	}
	fits := size <= maxRecent
	if !fits {
		size, live = minRecent, nil
	}
	if size > len(r.slots) || 4*size < len(r.slots) {
		r.slots = make([]recentWrite, size)
	} else {
		clear(r.slots)
	}
	r.used = 0
	for _, w := range live {
		r.entry(w.hash).seq = w.seq
	}
	if r.live = live; cap(live) > size {
		r.live = nil
	}
	return fits
}
