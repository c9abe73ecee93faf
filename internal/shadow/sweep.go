package shadow

// sweepBudget bounds one call of Expire. A unit is about a cache miss: a look at
// a segment, at four of its records, or half a removal.
const sweepBudget = 1024

// Expire does one bounded slice of active expiry: it removes keys whose interval
// ended before horizon, and logs DEL for each. No command sent before horizon may
// still be waiting for Apply. It returns false once it has been round all keys.
func (k *Keyspace) Expire(horizon int64) (more bool) {
	for budget := sweepBudget; k.sweeping < len(k.tables); k.sweeping++ {
		t := k.tables[k.sweeping]
		for t.earliest < horizon {
			if budget <= 0 {
				return true
			}
			s := t.segment(t.sweep.at)
			hash := t.sweep.at
			t.sweep.at = s.after(hash)
			if budget--; s.earliest < horizon {
				budget -= s.count / 4
				budget -= 2 * k.sweepSegment(t, s, horizon)
				t.shrink(hash)
			}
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

func (k *Keyspace) sweepSegment(t *table, s *segment, horizon int64) (removed int) {
	s.earliest = never
	for i := 0; i < len(s.slots); i++ {
		if s.slots[i] == 0 {
			continue
		}
		r := s.record(s.slots[i])
		if d := r.deadline(); !d.endedBefore(horizon) {
			if d.isSet() {
				s.earliest = min(s.earliest, d.hi)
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
	return removed
}

func (k *Keyspace) logExpiry(db int, key []byte) {
	k.journal.add(db, "DEL", key)
	k.expired++
	k.changes++
}
