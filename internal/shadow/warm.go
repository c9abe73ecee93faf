package shadow

// WarmBatch is how many keys Warm takes at a time.
const WarmBatch = 32

const cacheLine = 64

// Warm changes nothing, but makes the next look-up of each key faster. A look-up
// waits for memory two or three times in a row; here all keys wait together.
func (k *Keyspace) Warm(db int, keys [][]byte) {
	i, found := k.locate(db)
	if !found {
		return
	}
	var (
		t        = k.tables[i]
		segments [WarmBatch]*segment
		tags     [WarmBatch]slot
		slots    [WarmBatch]slot
		n        = min(len(keys), WarmBatch)
	)
	for i, key := range keys[:n] {
		hash := t.hash(key)
		segments[i], tags[i] = t.segment(hash), tagOf(hash)
	}
	for i, s := range segments[:n] {
		slots[i] = s.slots[tags[i].home(len(s.slots)-1)]
	}
	// Each slot becomes where the key's record is, or would go.
	for i, s := range segments[:n] {
		at, mask := tags[i].home(len(s.slots)-1), len(s.slots)-1
		for slots[i] != 0 && (slots[i]^tags[i])>>tagShift != 0 {
			at = (at + 1) & mask
			slots[i] = s.slots[at]
		}
		if slots[i] == 0 {
			slots[i] = slot(s.end)
		}
	}
	for i, s := range segments[:n] {
		if slots[i] != 0 {
			r := s.record(slots[i])
			s.warmth += r[0] + r[min(cacheLine, len(r)-1)] + r[min(2*cacheLine, len(r)-1)]
		}
	}
}

// warm reads a segment in the order of its memory, so that a walk in the order of its slots need not wait.
func (s *segment) warm() {
	for _, b := range s.usedBlocks() {
		for i := 0; i < blockSize; i += cacheLine {
			s.warmth += b[i]
		}
	}
}

// A Loader is Put for many keys in a row. It keeps short strings back until Flush.
type Loader struct {
	k         *Keyspace
	db        int
	keys      [][]byte
	texts     [WarmBatch][]byte
	deadlines [WarmBatch]int64
	arena     []byte
}

// Loader returns a new loader.
func (k *Keyspace) Loader() *Loader {
	return &Loader{k: k, arena: make([]byte, 0, WarmBatch*(packedKeyMax+packedMax))}
}

// Put keeps no more of the item's memory than Keyspace.Put would.
func (l *Loader) Put(it *Item) {
	text := &it.Value.items
	if it.Value.typ != String || !text.leaf() || text.size > packedMax || len(it.Key) > packedKeyMax {
		l.Flush()
		l.k.Put(*it)
		return
	}
	if len(l.keys) == WarmBatch || it.DB != l.db {
		l.Flush()
	}
	n := len(l.keys)
	l.db, l.keys, l.texts[n], l.deadlines[n] = it.DB, append(l.keys, l.keep(it.Key)), l.keep(text.data), it.Deadline
}

func (l *Loader) keep(b []byte) []byte {
	l.arena = append(l.arena, b...)
	return l.arena[len(l.arena)-len(b) : len(l.arena) : len(l.arena)]
}

// Expect says that a database is going to hold so many times its present keys.
// Making room now spares each key its moves from one segment to the next.
func (l *Loader) Expect(db int, growth float64) {
	if l.Flush(); growth < 2 {
		return
	}
	t := l.k.table(db)
	var live int
	for s := range t.segments() {
		live += s.live
	}
	// Too many segments would waste the ends of their blocks, so this errs low.
	const margin = 0.8
	segments := margin * growth * max(float64(live)/segmentBytes, float64(t.keys)/segmentRecords)
	for hash, more := uint64(0), true; more; more = hash != 0 {
		for s := t.segment(hash); float64(uint64(1)<<s.depth) < segments; s = t.segment(hash) {
			t.split(s, hash)
		}
		s := t.segment(hash)
		s.resize(max(s.count, min(int(margin*growth*float64(t.keys))>>s.depth, segmentRecords)))
		hash = s.after(hash)
	}
}

// Flush puts the keys that were kept back.
func (l *Loader) Flush() {
	if len(l.keys) == 0 {
		return
	}
	t, e := l.k.table(l.db), l.k.call.entry()
	l.k.Warm(l.db, l.keys)
	e.table = t
	e.assign(StringValue(nil))
	for i, key := range l.keys {
		e.key, e.hash, e.deadline = key, t.hash(key), exactly(l.deadlines[i])
		e.value.items.data, e.value.items.size = l.texts[i], len(l.texts[i])
		t.store(e)
	}
	l.k.call.release()
	l.keys, l.arena = l.keys[:0], l.arena[:0]
}
