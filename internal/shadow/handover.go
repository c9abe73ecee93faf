package shadow

// The bounds of one step of a handover.
const (
	handoverBytes   = 256 << 10
	handoverRecords = 4096
)

// A handover gives keys to a server while a log is still loading into the keyspace,
// and keeps track of where the two differ. A marked slot says that the server has the
// record as it is, and the flag handedOver that it may have something under that name.
type handover struct {
	epoch uint64
	at    Cursor
	// recalled has the keys that were handed over and have been removed since.
	recalled []Key
	// void: whole databases have changed.
	void bool
}

// StartHandover takes a server for empty.
func (k *Keyspace) StartHandover() {
	k.epoch++
	k.setHandover(&handover{epoch: k.epoch})
}

// EndHandover ends the tracking of changes.
func (k *Keyspace) EndHandover() { k.setHandover(nil) }

func (k *Keyspace) setHandover(h *handover) {
	k.handover = h
	for _, t := range k.tables {
		t.handover = h
	}
}

// HandsOver reports whether the keyspace can tell what the server lacks.
func (k *Keyspace) HandsOver() bool {
	return k.handover != nil && !k.handover.void && k.handover.epoch == k.epoch
}

func (k *Keyspace) voidHandover() {
	if k.handover != nil {
		k.handover.void = true
	}
}

// HandOver takes a bounded step, round and round the keyspace. The server must delete the
// stale keys, and then take each item: a string as an overwrite. With little to give,
// the step is not full. A collection that changes is left for Remainder, since it may
// be large, and change again. It needs HandsOver.
func (k *Keyspace) HandOver(into *Slice, horizon int64) (stale []Key, full bool) {
	h := k.handover
	stale, h.recalled = h.recalled, nil
	into.reset()
	weight, seen := 0, 0
	for visited := 0; visited < sliceSegments; {
		i, found := k.locate(h.at.db)
		if i == len(k.tables) {
			h.at = Cursor{}
			break
		}
		t := k.tables[i]
		if !found {
			h.at = Cursor{db: t.db}
		}
		s := t.segment(h.at.hash)
		// A table that was sized ahead of its keys is mostly empty at first.
		visited += min(s.count, 1)
		for j, r := range s.unmarked(h.epoch) {
			if seen++; r[0]&handedOver != 0 && !s.overwrites(r, horizon) {
				continue
			}
			if s.slots[j] |= marked; !s.endedBefore(r, horizon) {
				r[0] |= handedOver
				weight += into.add(t.db, s, r)
			}
			if weight >= handoverBytes {
				return stale, true
			}
		}
		if h.at.hash = s.after(h.at.hash); h.at.hash == 0 {
			h.at.db++
		}
		if seen >= handoverRecords {
			break
		}
	}
	return stale, weight >= handoverBytes/4
}

// overwrites reports whether giving a record replaces all that a server has under its name.
func (s *segment) overwrites(r record, horizon int64) bool {
	return r.typ() == String && !s.endedBefore(r, horizon)
}

// Remainder is Snapshot for the server of a handover, which takes it as it does a step.
// If it is short of memory, all that has changed is stale, so that it never holds more
// than the data. It needs HandsOver.
func (k *Keyspace) Remainder(horizon int64, shortOfMemory bool) (rest *Snapshot, stale []Key) {
	h, left := k.handover, 0
	stale = h.recalled
	for _, t := range k.tables {
		for s := range t.segments() {
			for _, r := range s.unmarked(h.epoch) {
				if left++; r[0]&handedOver != 0 && (shortOfMemory || !s.overwrites(r, horizon)) {
					stale = append(stale, Key{t.db, string(r.key(s.boxes))})
				}
			}
		}
	}
	k.EndHandover()
	rest = k.snapshotIn(h.epoch, horizon)
	rest.keys = left
	return rest, stale
}
