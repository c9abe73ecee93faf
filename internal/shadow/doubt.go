package shadow

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
)

// A Cause is the reason why a key was put in doubt.
type Cause uint8

// The causes.
const (
	Contradiction Cause = iota // the reply is not the one that the shadow worked out
	Deadline                   // a write overlapped a deadline, and its reply does not tell how
	LateReply                  // the flight was too long to date a TTL
	Unmirrored                 // a command, option or result that the shadow cannot work out
	Spread                     // the key was written along with one in doubt
	LostReply                  // a write was sent, and its reply never came
	Eviction                   // the backend announced that it evicted the key
	Audit                      // a comparison with the backend found a difference
)

// NumCauses is the number of causes. It is untyped, to serve as a bound for any integer.
const NumCauses = 8

var causeNames = [NumCauses]string{
	Contradiction: "contradiction", Deadline: "deadline", LateReply: "late_reply", Unmirrored: "unmirrored",
	Spread: "spread", LostReply: "lost_reply", Eviction: "eviction", Audit: "audit",
}

// String returns the cause as a metric label.
func (c Cause) String() string { return causeNames[c] }

// A Key is a key with its database.
type Key struct {
	DB   int
	Name string
}

type doubt struct {
	// diverged says that the shadow may hold what the log does not, because a
	// mirror ran and its records were dropped.
	diverged bool
	// listed says that Doubted has given the key out, and stale that new doubt arose
	// after that, so that the reading under way may be too early.
	listed, stale bool
}

// Doubt puts a key in doubt, which holds the transaction open until Settle.
func (k *Keyspace) Doubt(db int, key []byte, c Cause) { k.doubt(Key{db, string(key)}, c, false) }

func (k *Keyspace) doubt(key Key, c Cause, diverged bool) {
	delete(k.unmeasured, key)
	d, known := k.doubts[key]
	if !known {
		k.doubted[c]++
	}
	if k.doubts == nil {
		k.doubts = map[Key]doubt{}
	}
	k.doubts[key] = doubt{diverged: d.diverged || diverged, listed: d.listed, stale: d.listed}
}

func (k *Keyspace) isDoubted(r keyRef) bool {
	if len(k.doubts) == 0 {
		return false
	}
	_, doubted := k.doubts[Key{r.db, string(r.name)}]
	return doubted
}

// InDoubt reports whether any key is in doubt.
func (k *Keyspace) InDoubt() bool { return len(k.doubts) > 0 }

// Doubted returns the keys in doubt, sorted, for the caller to read from the backend.
func (k *Keyspace) Doubted() []Key {
	for key, d := range k.doubts {
		k.doubts[key] = doubt{diverged: d.diverged, listed: true}
	}
	return slices.SortedFunc(maps.Keys(k.doubts), func(a, b Key) int {
		return cmp.Or(cmp.Compare(a.DB, b.DB), cmp.Compare(a.Name, b.Name))
	})
}

// Settle takes what the backend holds for the doubted keys, where a value of type
// None is an absent key, and logs of each key what the log has wrong. That
// closes the transaction, unless doubt is left: about a key that is not among the
// items, or that was doubted again after the last call of Doubted.
func (k *Keyspace) Settle(items []Item) {
	k.Begin()
	for _, it := range items {
		key := Key{it.DB, string(it.Key)}
		d := k.doubts[key]
		if d.stale {
			continue
		}
		delete(k.doubts, key)
		delete(k.unmeasured, key)
		if notes := k.lingering(it.DB); notes != nil {
			notes.forget(it.Key) // A payload has the expired fields too.
		}
		if hollow(&it.Value) {
			it.Value, it.Deadline = Value{}, 0
		}
		held, deadline := k.frozen(it.DB, it.Key)
		right := !d.diverged && held.Matches(it.Value)
		if right {
			it.Value = held // Its times are the logged ones.
		}
		switch {
		case !right:
			k.journal.addItem(it)
		case deadline.lo <= it.Deadline && it.Deadline <= deadline.hi:
			continue
		case it.Deadline == 0:
			k.journal.add(it.DB, "PERSIST", it.Key)
		default:
			k.journal.add(it.DB, "PEXPIREAT", it.Key, strconv.AppendInt(nil, it.Deadline, 10))
		}
		k.Put(it)
		k.changes++
	}
	if len(k.doubts) == 0 {
		k.doubts = nil // a map never shrinks
	}
	k.End()
}

// swapDoubts follows SWAPDB. The old name stays in doubt too, since a notice of
// eviction may have been meant for either side of the swap.
func (k *Keyspace) swapDoubts(a, b int) {
	for key := range k.unmeasured {
		if key.DB == a || key.DB == b {
			k.doubt(key, Unmirrored, false)
		}
	}
	for key, d := range maps.Clone(k.doubts) {
		if key.DB == a || key.DB == b {
			k.doubt(key, Spread, false)
			k.doubt(Key{a + b - key.DB, key.Name}, Spread, d.diverged)
		}
	}
}
