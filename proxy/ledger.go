package proxy

import (
	"hash/maphash"
	"time"

	"github.com/aofproxy/aofproxy/internal/latency"
	"github.com/aofproxy/aofproxy/persist"
)

// seq numbers writes in the order in which they are sent, which is the order
// of their execution. 0 is no write.
type seq uint64

// ledger knows how far each write has got, and which write a read must wait for.
//
//	safe ≤ logged ≤ answered ≤ sent
type ledger struct {
	sent     seq // handed to a link
	answered seq // mirrored by the shadow
	logged   seq // its records are appended to the log
	safe     seq // the log has released them

	appended queue[logPoint]
	// heldSince is when the first write after logged was answered.
	heldSince time.Time
	holdTimes latency.Histogram

	// recent goes by a key's name, in whichever database.
	recent recentWrites
	// lastWide is the latest write that may have changed any key.
	lastWide seq
	// lastScript is the latest script. It may change any key until it is answered.
	lastScript seq
	seed       maphash.Seed
}

// logPoint says that the writes up to seq are safe once position is released.
type logPoint struct {
	seq       seq
	position  persist.Position
	heldSince time.Time
}

func newLedger() *ledger {
	return &ledger{seed: maphash.MakeSeed(), recent: recentWrites{slots: make([]recentWrite, minRecent)}}
}

func (l *ledger) hash(key []byte) uint64 { return maphash.Bytes(l.seed, key) | 1 }

// next numbers a write.
func (l *ledger) next() seq {
	l.sent++
	return l.sent
}

// touch notes that the latest write may change keys, or anything if there are none.
// It returns the latest write that may have changed them before.
func (l *ledger) touch(keys [][]byte) (before seq) { return max(l.note(keys, l.sent), l.lastScript) }

func (l *ledger) note(keys [][]byte, write seq) (before seq) {
	if len(keys) == 0 {
		l.lastWide = max(l.lastWide, write)
	}
	for _, key := range keys {
		if !l.recent.makeRoom(l.safe) {
			l.lastWide = l.sent
		}
		w := l.recent.entry(l.hash(key))
		before, w.seq = max(before, w.seq), max(w.seq, write)
	}
	return before
}

// untouch takes back the touch of a write that has changed nothing.
func (l *ledger) untouch(keys [][]byte, write, before seq) {
	for _, key := range keys {
		if w := l.recent.find(l.hash(key)); w.seq == write {
			w.seq = before
		}
	}
}

// reveal is touch for the script whose reply is being mirrored.
func (l *ledger) reveal(keys [][]byte) { l.note(keys, l.answered+1) }

// settled reports whether every write is safe.
func (l *ledger) settled() bool { return l.safe == l.sent }

// seenBy returns the latest write that a read of keys, or of anything if there
// are none, could have seen by now.
func (l *ledger) seenBy(keys [][]byte) seq {
	if l.lastScript > l.answered {
		return max(l.lastScript, l.lastChange(keys))
	}
	return l.lastChange(keys)
}

// lastChange is seenBy, less the scripts in flight.
func (l *ledger) lastChange(keys [][]byte) seq {
	if len(keys) == 0 {
		return l.sent
	}
	latest := l.lastWide
	for _, key := range keys {
		latest = max(latest, l.recent.find(l.hash(key)).seq)
	}
	return latest
}

// answer notes that the writes up to last have been mirrored, or given up.
func (l *ledger) answer(last seq) {
	if l.answered == l.logged {
		l.heldSince = time.Now()
	}
	l.answered = last
}

// log notes that the records of all answered writes end at position.
func (l *ledger) log(position persist.Position) {
	if l.logged < l.answered {
		l.logged = l.answered
		l.appended.push(logPoint{l.logged, position, l.heldSince})
	}
}

// release takes the log's released position, and reports whether safe moved.
func (l *ledger) release(position persist.Position) bool {
	before := l.safe
	for l.appended.len() > 0 && l.appended.front().position <= position {
		point := l.appended.pop()
		l.safe = point.seq
		l.holdTimes.Observe(time.Since(point.heldSince))
	}
	return l.safe > before
}
