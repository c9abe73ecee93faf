package persist

import (
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
)

// policy needs mu. It returns the appendfsync in force.
func (l *Log) policy() config.Fsync {
	if l.synced < l.mustSync {
		return config.FsyncAlways
	}
	return l.settings.Fsync
}

// syncSuspended needs mu.
func (l *Log) syncSuspended() bool { return l.settings.NoFsyncOnRewrite && l.next != nil }

// boundParts needs mu. It returns the files that a record must reach in order to
// count: the incr file, and its successor while either may be the one that the
// manifest on the disk names.
func (l *Log) boundParts() [2]*part {
	if l.next != nil && l.next.binds {
		return [2]*part{l.incr, l.next.part}
	}
	return [2]*part{l.incr}
}

// distrust needs mu. It returns the failed fsync that only a rewrite can mend.
func (l *Log) distrust() *fault {
	for _, p := range l.boundParts() {
		if p != nil && p.distrust != nil {
			return p.distrust
		}
	}
	return nil
}

// scheduleSync needs mu. It queues a sync if the policy wants one now, and
// otherwise returns when it will, if that is known.
func (l *Log) scheduleSync(now time.Time) (due time.Time) {
	p := &l.pace
	if p.syncing || l.synced == l.written || l.closed ||
		l.policy() == config.FsyncNo || l.syncSuspended() || l.distrust() != nil {
		return due
	}
	if next := p.syncStarted.Add(time.Second); l.policy() == config.FsyncEverysec && now.Before(next) {
		return next
	}
	p.syncing, p.syncStarted = true, now
	l.syncer.submit(l.syncJob)
	return due
}

// syncWritten runs on the syncer. It takes its target only now, so one fsync
// serves all who arrived during the last.
func (l *Log) syncWritten() {
	l.mu.Lock()
	target, parts := l.written, l.boundParts()
	// What this sync leaves out is younger than the write that it ends with.
	lastWrite := l.pace.lastWrite
	ok := l.synced < target && l.distrust() == nil
	l.mu.Unlock()

	for _, p := range parts {
		ok = ok && (p == nil || l.syncPart(p) == nil)
	}

	l.mu.Lock()
	if ok {
		l.synced = max(l.synced, target)
		if lastWrite.After(l.unsyncedSince) {
			l.unsyncedSince = lastWrite
		}
	}
	l.pace.syncing = false
	if l.policy() == config.FsyncAlways {
		l.scheduleSync(time.Now())
	}
	if l.pace.wakeOnSync {
		l.wakeWriter()
	}
	l.unlockAndPublish()
}

// syncPart must not run twice at once for a file, since the kernel reports a
// failure to only one caller.
func (l *Log) syncPart(p *part) error {
	l.mu.Lock()
	size, distrust := p.size, p.distrust
	l.mu.Unlock()
	if distrust != nil {
		return distrust.err
	}

	began := time.Now()
	err := p.file.Sync()

	l.mu.Lock()
	l.status.FsyncTimes.Observe(time.Since(began))
	if err == nil {
		l.status.Fsyncs++
		p.synced = size
	} else {
		l.status.FsyncErrors++
		p.distrust = &fault{fmt.Errorf("syncing the log failed: %w", err)}
	}
	l.mu.Unlock()
	if err != nil {
		l.logger.Error().Err(err).Msg("syncing the log failed; the file is no longer trusted, and a rewrite must replace it")
	}
	return err
}
