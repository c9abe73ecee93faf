package persist

import (
	"iter"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
)

// keptBuffer is the capacity up to which an oversized buffer is still reused.
const keptBuffer = 4 << 20

// queue holds records on their way to a file.
type queue struct {
	start Position
	data  []byte
	spans []span
}

// span is the records of one millisecond, which become one batch.
type span struct {
	end int
	at  int64
}

func (q *queue) end() Position { return q.start + Position(len(q.data)) }

// from yields the records and the time of each span that starts at or after p.
func (q *queue) from(p Position) iter.Seq2[[]byte, int64] {
	return func(yield func([]byte, int64) bool) {
		begin := 0
		for _, s := range q.spans {
			if q.start+Position(begin) >= p && !yield(q.data[begin:s.end], s.at) {
				return
			}
			begin = s.end
		}
	}
}

func (q *queue) reset() { q.data, q.spans = recycle(q.data), q.spans[:0] }

// recycle empties a buffer, and lets go of one that a burst left far too large.
func recycle(b []byte) []byte {
	if cap(b) > keptBuffer && (len(b) < cap(b)/4 || cap(b) > 8*keptBuffer) {
		return nil
	}
	return b[:0]
}

// Append copies records, which are whole commands and whole transactions, and
// returns the position at their end. now dates them, in Unix milliseconds.
func (l *Log) Append(records []byte, now int64) Position {
	l.mu.Lock()
	if len(records) > 0 {
		if l.synced >= l.appended {
			l.unsyncedSince = time.Now()
		}
		q := &l.pending
		n := len(q.spans)
		if n == 0 {
			q.start = l.appended
		}
		q.data = append(q.data, records...)
		if n > 0 && q.spans[n-1].at == now && (l.next == nil || l.next.cut != l.appended) {
			q.spans[n-1].end = len(q.data)
		} else {
			q.spans = append(q.spans, span{len(q.data), now})
		}
		l.appended = q.end()
		if l.syncNext {
			l.mustSync = l.appended
		}
		if l.pace.wakeOnAppend {
			l.wakeWriter()
		}
	}
	l.syncNext = false
	end := l.appended
	l.unlockAndPublish()
	return end
}

// SyncNext has the records of the next Append treated as under appendfsync always.
func (l *Log) SyncNext() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.syncNext = true
}

// Released returns the position up to which replies may leave: what is written,
// or synced under appendfsync always, or appended while a write is postponed.
func (l *Log) Released() Position { return Position(l.released.Load()) }

// Err returns why writes must be refused, or nil. It clears by itself once a
// failed write gets through, and after a failed fsync once a rewrite is done.
func (l *Log) Err() error {
	if f := l.trouble.Load(); f != nil {
		return f.err
	}
	return nil
}

// Backlog returns the number of bytes appended and not yet written.
func (l *Log) Backlog() int64 { return l.backlog.Load() }

// unlockAndPublish ends every change to the state under mu.
func (l *Log) unlockAndPublish() {
	changed := l.publish()
	l.mu.Unlock()
	if changed {
		l.notify()
	}
}

// publish needs mu, and reports whether Notify is due.
func (l *Log) publish() (changed bool) {
	l.backlog.Store(int64(l.appended - l.written))

	trouble, release := l.distrust(), l.written
	switch {
	case trouble != nil:
		release = 0
	case l.policy() == config.FsyncAlways && !l.syncSuspended():
		release = l.synced
	case l.pace.postponed() && l.mayPostpone():
		release = l.appended
	}
	if release > l.Released() {
		l.released.Store(uint64(release))
		changed = true
	}
	if trouble == nil {
		trouble = l.writeFault
	}
	if trouble != l.trouble.Load() {
		l.trouble.Store(trouble)
		changed = true
	}
	return changed
}
