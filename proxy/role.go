package proxy

import (
	"cmp"
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// A backend changes its role without warning, so what the loop believes is always
// a little old. Both mistakes are safe:
//
//   - A replica taken for a master refuses writes. What is read back from it is
//     used only if it is still a master afterwards.
//   - A master taken for a replica runs a write that is not mirrored. Its reply is
//     held until the backend has been asked, and the stream has brought that write.

const (
	rolePeriod = 100 * time.Millisecond
	// maxCatchUp is how long writes wait for a stream that does not advance, in milliseconds.
	maxCatchUp = 3000
)

// role is the loop's view of the backend's role.
type role struct {
	// following: the backend is taken for a replica, and its stream feeds the shadow.
	following bool
	// stale: it is, and the log does not follow. The shadow is then an empty stand-in.
	stale    bool
	writable bool
	// place is how far the shadow has followed, and head how far the backend had got.
	place backend.Place
	head  int64
	// unconfirmed: a write may have run since the backend was last seen as a replica.
	unconfirmed bool
	// still keeps writes back during a change.
	still bool
	// advanced is when place last moved, or a promotion was noticed.
	advanced int64
	// term counts the promotions.
	term int
}

// leftToStream reports whether a write with this reply is not for the caller to mirror.
func (s *Server) leftToStream(reply resp.Reply) bool {
	r := &s.session.role
	r.unconfirmed = r.unconfirmed || (r.following && !reply.IsError())
	return r.following
}

// doubt has a key read back.
func (s *Server) doubt(db int, key []byte, cause shadow.Cause) {
	if !s.leftToStream(nil) {
		s.shadow.Doubt(db, key, cause)
	}
}

// lookAtRole brings the next look forward. Any goroutine may call it.
func (b *session) lookAtRole() {
	select {
	case b.roleDue <- struct{}{}:
	default:
	}
}

// keepRole has the proxy follow while the backend is a replica, and mirror while
// it is a master, until the session ends.
func (s *Server) keepRole(b *session, last backend.Standing) error {
	var f *follower
	if last.Replica {
		f = s.follow(b)
	}
	defer func() { f.stop() }()
	ticker := time.NewTicker(rolePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-b.ctx.Done():
			return b.ctx.Err()
		case <-ticker.C:
		case <-b.roleDue:
		}
		var confirms bool
		if f != nil {
			if err := s.within(b, func() { confirms = b.role.unconfirmed && s.turn.holder == nil }); err != nil {
				return err
			}
		}
		now, err := b.Standing(b.ctx)
		switch {
		case err != nil && f == nil && !b.endedBy(err):
			continue
		case err != nil:
		case now.Replica && f == nil:
			if err = s.stepDown(b, now); err == nil {
				f = s.follow(b)
			}
		case now.Replica && now.Writable && confirms:
			err = fmt.Errorf("%w: it is a replica, and has taken a write of its own", backend.ErrGone)
		case now.Replica:
			err = s.within(b, func() {
				r := &b.role
				f.promoted = false
				r.head, r.writable, r.still, r.unconfirmed = now.Offset, now.Writable, false, r.unconfirmed && !confirms
			})
		case f != nil:
			var done bool
			if now, done, err = s.takeOver(b, f); done {
				f = nil
			}
		case now.Promoted && now.History != last.History:
			err = fmt.Errorf("%w: it has been a replica for a moment", backend.ErrGone)
		}
		if last = now; err != nil {
			return err
		}
	}
}

// standStill runs fn on the loop once no write is in flight or half mirrored.
// Writes then wait until role.still is cleared.
func (s *Server) standStill(b *session, fn func()) error {
	return s.when(b, func() bool {
		b.role.still = true
		return s.turn.holder == nil && (!s.shadow.Open() || s.shadow.InDoubt())
	}, fn)
}

func (s *Server) stepDown(b *session, now backend.Standing) (failure error) {
	s.logger.Info().Msg("the backend has become a replica")
	if err := s.standStill(b, func() {
		if s.shadow.InDoubt() {
			failure = backend.ErrReplica
			return
		}
		b.role = role{following: true, writable: now.Writable, term: b.role.term}
		s.letShadowGo()
		clear(b.cache.suspects)
		for _, q := range b.audit.inquiries {
			q.void = true
		}
		for c := range s.clients {
			if c.parked != nil {
				c.farewell = resp.AppendError(nil, "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)")
				s.end(c)
			}
		}
	}); err != nil {
		return err
	}
	return failure
}

// letShadowGo frees the memory for the snapshot that is to replace it.
func (s *Server) letShadowGo() {
	b := s.session
	s.dropJobs()
	s.commit()
	if !b.role.stale {
		b.heldData = hasData(s.shadow)
	}
	b.role.stale = true
	s.useShadow(shadow.New())
}

// takeOver goes from following to mirroring, if the stream gets to the backend's
// present soon. Otherwise it is to be called again, and writes wait meanwhile.
func (s *Server) takeOver(b *session, f *follower) (now backend.Standing, done bool, err error) {
	r := &b.role
	var patience int64
	if err := s.standStill(b, func() {
		if r.writable, patience = false, s.now+rolePeriod.Milliseconds(); !f.promoted {
			f.promoted, r.advanced = true, s.now
		}
	}); err != nil {
		return now, false, err
	}
	if now, err = b.Standing(b.ctx); err != nil || now.Replica {
		return now, false, err
	}
	caughtUp := func() bool { return !r.stale && r.place.History == now.History && r.place.Offset >= now.Offset }
	var stale, agrees bool
	if err := s.when(b, func() bool { return r.stale || caughtUp() || s.now > patience }, func() {
		// CLUSTER RESET empties a replica without a word in the stream.
		keys := int64(s.shadow.Stats().Keys)
		done, agrees = caughtUp(), keys == now.Keys || (keys < now.Keys && r.place.Offset > now.Offset)
		stale = r.stale || (!done && s.now-r.advanced > maxCatchUp)
	}); err != nil || (!done && !stale) {
		return now, false, err
	}
	f.stop()
	if done && !agrees {
		err = s.log.MarkStale(b.RunID())
	}
	if stale || !agrees {
		return now, false, cmp.Or(err, fmt.Errorf("%w: it was promoted with data that the log had not followed", backend.ErrGone))
	}
	if err := b.WrapLibraries(b.ctx); err != nil {
		return now, false, err
	}
	if err := s.within(b, func() {
		if stale = r.stale; !stale {
			*r = role{term: r.term + 1}
			s.shadow.DoubtGuesses()
			s.waitlist.changed(nil)
			s.logger.Info().Int("keys", s.shadow.Stats().Keys).Msg("the backend was promoted; took over from its stream")
		}
	}); err != nil {
		return now, false, err
	}
	if stale {
		err = fmt.Errorf("%w: its stream broke as it was promoted", backend.ErrGone)
	}
	return now, !stale, err
}

// awaitRole returns once the backend is a master, or a replica with its master's data.
func (s *Server) awaitRole(b *session) (backend.Standing, error) {
	for told := false; ; told = true {
		now, err := b.Standing(b.ctx)
		if err != nil || !now.Replica {
			return now, err
		}
		boundTo, restoring := s.log.Binding()
		if s.log.Exists() && boundTo != b.RunID() {
			// Should it be promoted, this tells its master's data from a stranger's.
			if err := s.log.MarkStale(b.RunID()); err != nil {
				return now, err
			}
		}
		if now.Linked || (now.Backlog && !restoring) {
			return now, nil
		}
		if !told {
			s.logger.Info().Msg("the backend is a replica; clients get LOADING until it has its master's data, or is promoted")
			s.onLoop(func() { b.role = role{following: true, stale: true} })
		}
		if err := b.sleep(rolePeriod / 4); err != nil {
			return now, err
		}
	}
}

// changeRole passes on a command that may promote or demote the backend.
func (s *Server) changeRole(c *client, r request) bool {
	return s.submit(c, r.changing(onSuccess(s.session.lookAtRole)), nil)
}
