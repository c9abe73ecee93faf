package backend

import (
	"context"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Filling a backend takes as long as loading the log, and another core. So an empty
// one gets the base straight from its file, and later only what has changed since.

// smallestHeadStart is the size of base from which that is worth a second reading.
const smallestHeadStart = 4 << 20

// Previewer is the log, as far as HeadStart needs it.
type Previewer interface {
	Binding() (runID string, restoring bool)
	Bind(runID string, restoring bool) error
	PreviewSize() int64
	Preview(take func(shadow.Item) error) error
}

// headStart is what a backend has been given before Reconcile.
type headStart struct {
	// whole: it has taken all of the base.
	whole bool
	keys  int
	// evicted is the backend's count from before.
	evicted int64
}

// HeadStart begins a restore while the log is still loading, where Reconcile
// would be sure to restore. It only saves time, so it leaves any refusal for
// Reconcile to meet again and to explain.
func (s *Session) HeadStart(ctx context.Context, log Previewer) {
	boundTo, _ := log.Binding()
	if s.cluster || boundTo == "" || boundTo == s.runID || log.PreviewSize() < smallestHeadStart {
		return
	}
	standing, err := s.Standing(ctx)
	if err != nil || standing.Promoted || standing.Keys > 0 || s.data.run(ctx, checkReadable) != nil {
		return
	}
	if held, err := s.measure(ctx, false); err != nil || held.hasData() || log.Bind(s.runID, true) != nil {
		return
	}
	h, now := new(headStart), s.Now().UnixMilli()
	s.headStart = h
	err = s.data.once(ctx, func(c *Conn) error {
		before, err := c.info()
		if err != nil {
			return err
		}
		h.evicted = before.number(fieldEvicted)
		return pushAll(c, before, served, nil, func(w *restorer) error {
			return log.Preview(func(it shadow.Item) error {
				if it.Deadline != 0 && it.Deadline < now {
					return nil
				}
				h.keys++
				return w.add(it)
			})
		})
	})
	// By a clock that has stepped since, the wrong keys were left out as expired.
	h.whole = err == nil && s.data.run(ctx, s.checkClock) == nil && s.clock.stepped() == nil
}

// UndoHeadStart empties the backend of a base that Reconcile never came to
// complete, since the log may have turned out to be damaged.
func (s *Session) UndoHeadStart() {
	const patience = 10 * time.Second
	if s.headStart == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := s.data.run(ctx, empty); err != nil {
		s.log.Warn().Err(err).Msg("the backend may hold part of the log; restart it before serving it from another folder")
	}
}
