package shadow

import "bytes"

// sweepBudget bounds one call of Expire. A unit is about a cache miss: a look at
// a segment, at four of its records, or half a removal.
const sweepBudget = 1024

// These bound the expiry of fields in one visit to a segment.
const (
	sweepHashes = 32
	sweepFields = 128
)

// Expire does one bounded slice of active expiry: it removes keys and fields whose
// interval ended before horizon, and logs DEL or HDEL. No command sent before horizon
// may still be waiting for Apply. It returns false once it has been round all keys.
func (k *Keyspace) Expire(horizon int64) (more bool) {
	for budget := sweepBudget; k.sweeping < len(k.tables); k.sweeping++ {
		t := k.tables[k.sweeping]
		t.lingering.age(horizon)
		for t.earliest < horizon {
			if budget <= 0 {
				return true
			}
			s := t.segment(t.sweep.at)
			hash := t.sweep.at
			if budget--; s.earliest < horizon {
				budget -= s.count / 4
				removed, hashes := k.sweepSegment(t, s, horizon)
				budget -= 2 * removed
				if t.shrink(hash); len(hashes) > 0 {
					budget -= 8 * k.sweepFields(t.db, hashes, horizon)
					continue // The next visit finds what is left, and the true bound.
				}
			}
			t.sweep.at = s.after(hash)
			t.sweep.earliest = min(t.sweep.earliest, s.earliest)
			if t.sweep.at == 0 {
				t.earliest, t.sweep.earliest = t.sweep.earliest, never
				break
			}
		}
	}
	k.sweeping = 0
	return false
}

// sweepSegment leaves the hashes with expired fields to its caller, since storing
// one may rearrange the segment.
func (k *Keyspace) sweepSegment(t *table, s *segment, horizon int64) (removed int, hashes [][]byte) {
	s.earliest = never
	for i := 0; i < len(s.slots); i++ {
		if s.slots[i] == 0 {
			continue
		}
		r := s.record(s.slots[i])
		if !r.deadline().endedBefore(horizon) {
			due := s.due(r)
			if s.earliest = min(s.earliest, due); due < horizon && len(hashes) < sweepHashes {
				hashes = append(hashes, bytes.Clone(r.key(s.boxes)))
			}
			continue
		}
		key := r.key(s.boxes)
		k.Begin()
		k.logExpiry(t.db, key)
		k.End()
		t.remove(s, i, t.hash(key))
		removed++
		i-- // another record may have moved into the slot
	}
	return removed, hashes
}

func (k *Keyspace) sweepFields(db int, hashes [][]byte, horizon int64) (removed int) {
	for _, key := range hashes {
		k.Begin()
		removed += k.call.expireFields(keyRef{db, key}, horizon, sweepFields/len(hashes))
		k.End()
	}
	k.call.finish()
	return removed
}

func (k *Keyspace) logExpiry(db int, key []byte) {
	k.journal.add(db, "DEL", key)
	k.expired++
	k.changes++
}
