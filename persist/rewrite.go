package persist

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	// The pause after a failed rewrite doubles from firstBackoff to maxBackoff.
	// It stays at firstBackoff while writes are refused for want of a rewrite.
	firstBackoff = time.Second
	maxBackoff   = 10 * time.Minute
)

// job is work in the background, of which a log has one at a time.
type job struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	done   chan struct{}
}

// newJob needs mu.
func (l *Log) newJob(ctx context.Context) (*job, error) {
	switch {
	case l.closed:
		return nil, errClosed
	case l.job != nil:
		return nil, errRewriting
	}
	l.job = &job{done: make(chan struct{})}
	l.job.ctx, l.job.cancel = context.WithCancelCause(ctx)
	return l.job, nil
}

// rewrite is a running rewrite or Replace.
type rewrite struct {
	*job
	next   *successor
	asRDB  bool
	reason string   // names the old log in history/
	bind   *binding // the new log's, if it gets its own
}

// successor is the incr file of the log that a rewrite is making: its rewrite
// buffer. The writer puts every record after the cut both there and in the
// current file. So the old log stays complete until one rename of the manifest
// replaces it, and a log never has a second incr file, before which a power
// loss could leave a hole, or a tear that stock Redis refuses.
type successor struct {
	cut    Position
	header header
	cancel context.CancelCauseFunc

	err error // under Log.io
	// Changed under both Log.io and Log.mu.
	part *part
	// binds is set before the manifest changes. From then on, a record is written
	// or synced only if it is so in both files.
	binds bool
}

// fail needs Log.io. The current file goes on alone.
func (s *successor) fail(err error) {
	s.err = err
	s.cancel(err)
}

// openSuccessor needs io. The writer or the rewrite calls it, whichever needs the
// file first, because StartRewrite must not touch the disk.
func (l *Log) openSuccessor(s *successor) error {
	if s.part != nil || s.err != nil {
		return s.err
	}
	line := s.header.append(nil)
	return l.withSpace(func() error {
		file, err := l.folder.fs.Create(l.folder.temp("incr"))
		if err != nil {
			return err
		}
		p := &part{file: file}
		if err := p.write(line); err != nil {
			return errors.Join(err, file.Close())
		}
		p.extent = extent{framer: framer{id: s.header.id}, size: int64(len(line))}
		l.mu.Lock()
		defer l.mu.Unlock()
		s.part = p
		return nil
	})
}

// RewriteDue reports whether to start a rewrite: the log has grown enough, or
// must be replaced. It is false while one runs, and for a while after one failed.
func (l *Log) RewriteDue(now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.job != nil || l.incr == nil || l.closed {
		return false
	}
	if l.distrust() != nil {
		return !now.Before(l.rewriteAfter.Add(firstBackoff - l.backoff()))
	}
	if now.Before(l.rewriteAfter) {
		return false
	}
	size, base, percentage := l.size(), max(l.status.BaseSize, 1), int64(l.settings.RewritePercentage)
	return l.untidy || percentage > 0 && size > l.settings.RewriteMinSize && (size-base)*100/base >= percentage
}

// backoff needs mu.
func (l *Log) backoff() time.Duration {
	doublings := min(max(l.status.ConsecutiveRewriteFailures-1, 0), 16)
	return min(firstBackoff<<doublings, maxBackoff)
}

// StartRewrite rewrites the log from snap, in the background. The caller, which
// is the keyspace's goroutine, has appended all records up to snap's instant and
// has called ForgetSelect. onOwner runs fn on that goroutine and returns when it
// is done, or returns false if the goroutine is gone and fn did not run. The
// rewrite closes snap, also if it cannot start.
func (l *Log) StartRewrite(snap *shadow.Snapshot, onOwner func(fn func()) bool) error {
	job, err := l.begin(context.Background(), reasonRewrite)
	if err != nil {
		snap.Close()
		return err
	}
	if job.asRDB {
		snap.InParts()
	}
	go func() { l.end(job, l.carryOut(job, source{snap, onOwner})) }()
	return nil
}

// StopRewrite abandons a running rewrite or save and waits for its end. One that is
// already replacing the manifest finishes.
func (l *Log) StopRewrite() {
	l.mu.Lock()
	job := l.job
	l.mu.Unlock()
	if job != nil {
		job.cancel(errAbandoned)
		<-job.done
	}
}

// Replace makes ks, which the calling goroutine owns, the whole log, bound to
// runID. After a crash the folder holds the old log and binding, or the new. The
// old log goes to history/, and with keep it is never pruned.
func (l *Log) Replace(ctx context.Context, ks *shadow.Keyspace, runID string, keep bool) error {
	if keep {
		return l.replace(ctx, ks, runID, reasonLostLog)
	}
	return l.replace(ctx, ks, runID, reasonReplaced)
}

func (l *Log) replace(ctx context.Context, ks *shadow.Keyspace, runID, reason string) error {
	l.StopRewrite()
	l.writePending()
	ks.ForgetSelect()
	err := inEitherForm(func() error {
		job, err := l.begin(ctx, reason)
		if err != nil {
			return err
		}
		job.bind = &binding{Version: bindingVersion, RunID: runID, LoneSize: l.folder.loneSize()}
		err = l.carryOut(job, ownedSource(ks))
		l.end(job, err)
		return err
	})
	if err != nil {
		return fmt.Errorf("write a new log in %s: %w", l.folder.logDir(), err)
	}
	return nil
}

func (l *Log) begin(ctx context.Context, reason string) (*rewrite, error) {
	now := time.Now()
	l.mu.Lock()
	job, err := &rewrite{reason: reason, asRDB: l.asRDB()}, errNoLog
	if l.incr != nil || reason != reasonRewrite {
		job.job, err = l.newJob(ctx)
	}
	if err != nil {
		l.mu.Unlock()
		return nil, err
	}

	job.next = &successor{cut: l.appended, header: header{kindIncr, now.UnixMilli(), newID()}, cancel: job.cancel}
	l.next = job.next
	if reason == reasonRewrite {
		l.status.Rewriting, l.status.RewriteStarted = true, now
	}
	l.publish()
	l.mu.Unlock()
	l.notify()
	return job, nil
}

func (l *Log) end(job *rewrite, err error) {
	job.cancel(nil)
	now := time.Now()
	abandoned := errors.Is(err, errAbandoned)

	l.mu.Lock()
	s := &l.status
	counts, took := s.Rewriting && !abandoned, now.Sub(s.RewriteStarted)
	if err == nil {
		s.ConsecutiveRewriteFailures, s.LastRewriteFailed, l.rewriteAfter = 0, false, time.Time{}
	}
	// Data that RDB cannot hold gets another try, in command form.
	l.untidy = l.untidy || (counts && errors.Is(err, errors.ErrUnsupported))
	switch {
	case counts && err == nil:
		s.Rewrites++
		s.LastRewriteTook, s.LastRewrite = took, now
	case counts:
		s.RewriteFailures++
		s.ConsecutiveRewriteFailures++
		s.LastRewriteFailed, s.LastRewriteTook, l.rewriteAfter = true, took, now.Add(l.backoff())
	}
	size := l.size()
	l.job, s.Rewriting = nil, false
	l.mu.Unlock()

	switch {
	case counts && err == nil:
		l.logger.Info().Int64("bytes", size).Dur("took", took).Msg("rewrote the log")
	case counts:
		l.logger.Error().Err(err).Msg("rewriting the log failed")
	}
	l.notify()
	close(job.done)
}
