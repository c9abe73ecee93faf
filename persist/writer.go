package persist

import (
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
)

const (
	// idleDelay is the pause in writes after which the last sync gets a note of
	// its own. Until then, the next batch is expected to carry it.
	idleDelay     = 100 * time.Millisecond
	retryDelay    = 100 * time.Millisecond
	postponeLimit = 2 * time.Second
)

// pace is what the writer and the syncer schedule by. It is under Log.mu.
type pace struct {
	syncing       bool // a sync is queued or running
	syncStarted   time.Time
	lastWrite     time.Time
	writingSince  time.Time // zero between writes
	retryAt       time.Time // of a failed write
	noteAfter     time.Time // of a failed note
	postponedFrom time.Time

	// The writer says what it sleeps for, and nothing else wakes it.
	wakeOnAppend, wakeOnSync bool
}

func (p *pace) postponed() bool { return !p.postponedFrom.IsZero() }

// stallLimit is how long one write or sync may take before the disk counts as failing.
const stallLimit = 5 * time.Second

func (p *pace) stall() error {
	switch {
	case !p.writingSince.IsZero() && time.Since(p.writingSince) > stallLimit:
		return fmt.Errorf("the disk has not finished a write for over %v", stallLimit)
	case p.syncing && time.Since(p.syncStarted) > stallLimit:
		return fmt.Errorf("the disk has not finished a sync for over %v", stallLimit)
	}
	return nil
}

type task uint8

const (
	taskSleep task = iota
	taskWrite
	taskNote
	taskExit
)

// wakeWriter needs mu.
func (l *Log) wakeWriter() {
	l.pace.wakeOnAppend, l.pace.wakeOnSync = false, false
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *Log) runWriter() {
	defer close(l.writerDone)
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	var armed time.Time
	for {
		l.mu.Lock()
		task, due := l.plan(time.Now())
		l.unlockAndPublish()

		switch task {
		case taskExit:
			return
		case taskWrite:
			l.writeRound()
		case taskNote:
			l.noteSync()
		case taskSleep:
			// Deadlines mostly recede. Waking early now and then is cheaper than
			// moving the timer after every write.
			if !due.IsZero() && (armed.IsZero() || due.Before(armed)) {
				timer.Reset(time.Until(due))
				armed = due
			}
			select {
			case <-l.wake:
			case <-timer.C:
				armed = time.Time{}
			}
		}
	}
}

// plan needs mu. It returns the writer's next task, and when a sleep must end.
func (l *Log) plan(now time.Time) (task, time.Time) {
	p := &l.pace
	p.wakeOnAppend, p.wakeOnSync = false, false
	postponedFrom := p.postponedFrom
	p.postponedFrom = time.Time{}

	switch {
	case l.closed:
		return taskExit, now
	case l.incr == nil || l.distrust() != nil:
		return taskSleep, time.Time{}
	case l.written == l.appended:
		return l.planIdle(now)
	case l.writeFault != nil && now.Before(p.retryAt):
		l.scheduleSync(now)
		return taskSleep, p.retryAt
	case !l.mayPostpone():
		return taskWrite, now
	}

	// Replies leave early only while the writer sleeps here. Once it is in a write,
	// which may hang behind the fsync, they wait, and that bounds the loss.
	if postponedFrom.IsZero() {
		postponedFrom = now
	}
	if due := postponedFrom.Add(postponeLimit); now.Before(due) {
		p.postponedFrom, p.wakeOnSync = postponedFrom, true
		return taskSleep, due
	}
	l.status.DelayedFsyncs++
	return taskWrite, now
}

func (l *Log) planIdle(now time.Time) (task, time.Time) {
	p := &l.pace
	due := l.scheduleSync(now)
	quiet := p.lastWrite.Add(idleDelay)
	if quiet.Before(p.noteAfter) {
		quiet = p.noteAfter
	}
	switch {
	case now.Before(quiet):
		if due.IsZero() || quiet.Before(due) {
			due = quiet
		}
	case l.incr.needsNote():
		return taskNote, now
	default:
		p.wakeOnSync = p.syncing
	}
	p.wakeOnAppend = true
	return taskSleep, due
}

// mayPostpone needs mu.
func (l *Log) mayPostpone() bool {
	return l.settings.PostponeWrite && l.policy() == config.FsyncEverysec &&
		l.pace.syncing && l.writeFault == nil
}

// writePending writes all that was appended, as far as the disk allows.
func (l *Log) writePending() {
	// The first round may only repeat a write that had failed.
	l.writeRound()
	l.writeRound()
}

// writeRound writes all that is pending, with one write to each open file.
func (l *Log) writeRound() {
	l.io.Lock()
	changed := l.writeTaken()
	l.io.Unlock()
	if changed {
		l.notify()
	}
}

// writeTaken needs io, and reports whether Notify is due.
func (l *Log) writeTaken() bool {
	l.mu.Lock()
	if l.incr == nil || l.distrust() != nil || l.written == l.appended {
		l.mu.Unlock()
		return false
	}
	if len(l.taken.data) == 0 {
		l.taken, l.pending = l.pending, l.taken
	}
	incr, next, from := l.incr, l.next, l.written
	l.pace.writingSince = time.Now()
	l.mu.Unlock()

	grown, err := l.writeSpans(incr, from)
	var twin *part
	var twinGrown extent
	if err == nil && next != nil && next.err == nil && l.taken.end() > next.cut {
		var twinErr error
		if twinErr = l.openSuccessor(next); twinErr == nil {
			twinGrown, twinErr = l.writeSpans(next.part, max(from, next.cut))
		}
		switch {
		case twinErr == nil:
			twin = next.part
		case next.binds:
			err = twinErr
			_ = incr.rollBack() // If it fails, the next write tries again.
		default:
			next.fail(twinErr)
		}
	}

	now := time.Now()
	l.mu.Lock()
	l.status.WriteTimes.Observe(now.Sub(l.pace.writingSince))
	l.pace.writingSince = time.Time{}
	failedBefore := l.writeFault != nil
	if err != nil {
		l.status.WriteErrors++
		l.pace.retryAt = now.Add(retryDelay)
		l.writeFault = &fault{fmt.Errorf("writing the log failed: %w", err)}
	} else {
		if incr.extent = grown; twin != nil {
			twin.extent = twinGrown
		}
		l.written = max(l.written, l.taken.end())
		l.taken.reset()
		l.writeFault, l.pace.lastWrite = nil, now
		l.scheduleSync(now)
	}
	changed := l.publish()
	l.mu.Unlock()

	if err != nil && !failedBefore {
		l.logger.Error().Err(err).Msg("writing the log failed; refusing writes until it succeeds")
	} else if err == nil && failedBefore {
		l.logger.Warn().Msg("writing the log succeeds again")
	}
	return changed
}

// writeSpans needs io. It writes the taken records from a position on, and
// returns the extent that p has if the write is to count.
func (l *Log) writeSpans(p *part, from Position) (extent, error) {
	e := p.extent
	l.mu.Lock()
	synced := p.synced
	l.mu.Unlock()

	for records, at := range l.taken.from(from) {
		l.out = e.framer.appendBatch(l.out, e.size, records, at, synced)
	}
	if len(l.out) == 0 {
		return e, nil
	}
	e.size += int64(len(l.out))
	e.dataEnd, e.noted = e.size, synced
	err := l.withSpace(func() error { return p.write(l.out) })
	l.out = recycle(l.out)
	return e, err
}

// needsNote needs Log.mu. A note holds no records and so calls for no note of its
// own, which is why an idle log stops growing.
func (p *part) needsNote() bool {
	return p.distrust == nil && p.noted < p.dataEnd && p.dataEnd <= p.synced
}

// noteSync writes an empty batch to say how far the file is synced, if that is
// news. It need not be synced itself: losing it loses only the proof.
func (l *Log) noteSync() (wrote bool) {
	l.io.Lock()
	defer l.io.Unlock()
	l.mu.Lock()
	p := l.incr
	e, synced, needed := p.extent, p.synced, p.needsNote()
	l.mu.Unlock()
	if !needed {
		return false
	}

	now := time.Now()
	l.out = e.framer.appendBatch(l.out, e.size, nil, now.UnixMilli(), synced)
	e.size, e.noted = e.size+int64(len(l.out)), synced
	err := p.write(l.out)
	l.out = recycle(l.out)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		// No client waits for a note, so none is refused over one.
		l.pace.noteAfter = now.Add(time.Second)
		return false
	}
	p.extent = e
	return true
}
