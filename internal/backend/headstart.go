package backend

import (
	"context"
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Filling a backend takes as long as loading the log, and another core. So an empty
// one gets the base straight from its file, and later only what has changed since.
//
// It only saves time. If anything goes wrong, the session ends: the next one finds a
// restore under way, closes this one's connections, and restores in the plain way.
// That goes for an eviction too, since the base may be larger than the data is now.

// smallestHeadStart is the size of base from which that is worth a second reading.
const smallestHeadStart = 4 << 20

// Previewer is the log, as far as HeadStart needs it.
type Previewer interface {
	Binding() (runID string, restoring bool)
	Stale() bool
	BindAhead(runID string) (revert func() error, err error)
	PreviewSize() int64
	Preview(take func(shadow.Item) error) error
}

// headStart is what a backend has been given before Reconcile.
type headStart struct {
	failure error
	revert  func() error
	// before and after describe the backend.
	before, after info
}

func startOver(cause error) error {
	return fmt.Errorf("%w: starting the restore again, without a head start: %w", ErrGone, cause)
}

// HeadStart begins a restore while the log is still loading, where Reconcile
// would be sure to restore.
func (s *Session) HeadStart(ctx context.Context, log Previewer) {
	boundTo, _ := log.Binding()
	size := log.PreviewSize()
	if s.cluster || boundTo == "" || boundTo == s.runID || log.Stale() || size < smallestHeadStart {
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
	// Data takes about twice the memory that it does in a base.
	if limit := h.before.number("maxmemory"); limit > 0 && limit < 3*size {
		return
	}
	standing, err := s.Standing(ctx)
	if err != nil || standing.Promoted || standing.Keys > 0 {
		return
	}
	if held, err := s.measure(ctx, false); err != nil || held.hasData() {
		return
	}
	if h.revert, err = log.BindAhead(s.runID); err != nil {
		return
	}
	s.headStart = h
	now := s.Now().UnixMilli()
	h.failure = s.data.once(ctx, func(c *Conn) error {
		err := pushAll(c, h.before, unserved, nil, func(w *restorer) error {
			return log.Preview(func(it shadow.Item) error {
				if it.Deadline != 0 && it.Deadline < now {
					return nil
				}
				return w.add(it)
			})
		})
		if err == nil {
			h.after, err = c.info()
		}
		return err
	})
}

// holds reports whether the backend has just what it was given, by the same clock.
func (h *headStart) holds(ctx context.Context, s *Session) (holds bool, err error) {
	if h.failure != nil {
		return false, startOver(h.failure)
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
