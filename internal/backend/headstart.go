package backend

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Filling a backend takes as long as loading the log, and another core. So an empty
// one gets the keys that have been loaded so far, and in the end only what it lacks.
//
// It only saves time. If anything goes wrong, the backend is emptied and restored in the
// plain way. That goes for an eviction too, since it may have held keys that end later in the log.

const (
	// smallestHeadStart is the size of data from which that is worth it.
	smallestHeadStart = 2 << 20
	// handoverRest is the pause when the backend has caught up with the loader.
	handoverRest = 2 * time.Millisecond
)

// Loading is a log that is being loaded, as far as HeadStart needs it.
type Loading interface {
	Binding() (runID string, restoring bool)
	Stale() bool
	BindAhead(runID string) (revert func() error, err error)
	// Visit runs fn on the loader's goroutine, or else reports that the loading has ended.
	Visit(fn func(*shadow.Keyspace)) bool
}

// headStart is what a backend has been given before Reconcile.
type headStart struct {
	failure error
	revert  func() error
	given   int
	// before and after describe the backend.
	before, after info
}

func (s *Session) startOver(ctx context.Context, cause error) error {
	if failure, ok := errors.AsType[*commandError](cause); ok {
		cause = s.explain(ctx, failure)
	}
	return fmt.Errorf("%w: starting the restore again, without a head start: %w", ErrGone, cause)
}

// HeadStart begins a restore while the log is still loading, where Reconcile
// would be sure to restore.
func (s *Session) HeadStart(ctx context.Context, log Loading) {
	boundTo, _ := log.Binding()
	if s.cluster || boundTo == "" || boundTo == s.runID || log.Stale() {
		return
	}
	h := new(headStart)
	if s.data.run(ctx, func(c *Conn) (err error) {
		if h.before, err = c.info(); err != nil {
			return err
		}
		return checkReadable(c)
	}) != nil {
		return
	}
	standing, err := s.Standing(ctx)
	if err != nil || standing.Promoted || standing.Keys > 0 {
		return
	}
	if held, err := s.measure(ctx, false); err != nil || held.hasData() || !startHandover(ctx, log) {
		return
	}
	if h.revert, err = log.BindAhead(s.runID); err != nil {
		return
	}
	s.headStart = h
	h.failure = s.data.once(ctx, func(c *Conn) error {
		err := pushAll(c, h.before, unserved, nil, func(w *restorer) error { return h.feed(ctx, s, log, w) })
		if err == nil {
			h.after, err = c.info()
		}
		return err
	})
}

// startHandover reports false if the loading ends with little data.
func startHandover(ctx context.Context, log Loading) (started bool) {
	try := func(ks *shadow.Keyspace) {
		if started = ks.Stats().Bytes >= smallestHeadStart; started {
			ks.StartHandover()
		}
	}
	for log.Visit(try) && !started {
		if sleep(ctx, handoverRest) != nil {
			break
		}
	}
	return started
}

// feed returns when the loading has ended, or the backend has filled half its maxmemory.
func (h *headStart) feed(ctx context.Context, s *Session, log Loading, w *restorer) error {
	const measurements = 64
	var (
		slice          shadow.Slice
		stale          []shadow.Key
		possible, full bool
		measured       int64
	)
	step := func(ks *shadow.Keyspace) {
		if possible = ks.HandsOver(); possible {
			stale, full = ks.HandOver(&slice, s.Now().UnixMilli())
		}
	}
	limit := h.before.number("maxmemory")
	for log.Visit(step) && possible {
		if err := w.remove(stale); err != nil {
			return err
		}
		for it := range slice.Items() {
			if err := w.add(it); err != nil {
				return err
			}
			h.given++
		}
		// The next step may name the same keys.
		if err := w.endMSET(); err != nil {
			return err
		}
		if limit > 0 && w.pipe.flushed-measured > limit/measurements {
			if err := w.data.measure(); err != nil || w.data.used > limit/2 {
				return err
			}
			measured = w.pipe.flushed
		}
		if !full {
			if err := sleep(ctx, handoverRest); err != nil {
				return err
			}
		}
	}
	return nil
}

// holds reports whether the backend has just what it was given, by the same clock.
func (h *headStart) holds(ctx context.Context, s *Session) (holds bool, err error) {
	if h.failure != nil {
		return false, s.startOver(ctx, h.failure)
	}
	err = s.data.run(ctx, func(c *Conn) error {
		now, err := c.info()
		if err != nil {
			return err
		}
		holds = now[fieldChanges] == h.after[fieldChanges] && now[fieldEvicted] == h.before[fieldEvicted] &&
			now["master_replid"] == h.before["master_replid"]
		return s.checkClock(c)
	})
	return holds && s.clock.stepped() == nil, err
}

// UndoHeadStart follows a log that did not load. It leaves the backend empty and
// the log bound as it was, so that a later start takes nothing for half a restore.
func (s *Session) UndoHeadStart() {
	const patience = 10 * time.Second
	h := s.headStart
	if h == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := s.data.run(ctx, func(c *Conn) error {
		if h.failure != nil {
			// Commands may still be on their way.
			if err := s.awaitQuiet(ctx, c); err != nil {
				return err
			}
		}
		return empty(c)
	})
	if err == nil {
		err = h.revert()
	}
	if err != nil {
		s.log.Warn().Err(err).Msg("the backend may hold part of the log, and the next start will empty it; restart it before any other use")
	}
}
