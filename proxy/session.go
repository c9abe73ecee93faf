package proxy

import (
	"context"
	"errors"
	"io"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// session is the time during which one backend process is known to be the
// same, and to have run no write that the shadow missed.
type session struct {
	*backend.Session
	ctx    context.Context
	cancel context.CancelCauseFunc

	auditor *backend.Auditor
	tuner   tuner
	// suspected wakes the goroutine that tries suspects.
	suspected chan struct{}
	roleDue   chan struct{}

	// These belong to the loop.
	cache         cache
	audit         audit
	eventFlags    backend.EventFlags
	monitors      []*client
	links         map[*link]struct{}
	facts         facts
	lastHeartbeat int64
	pausedUntil   int64 // by CLIENT PAUSE
	// learnt holds what the backend said of commands that the table lacks.
	learnt map[string]backend.CommandInfo
	// scriptCalls says of such commands whether they write, once a script has called them.
	scriptCalls map[string]bool
	busy        busyWatch
	renamedAway map[*command.Spec]bool
	role        role
	redirecting bool
	// heldData: the log had data when it went stale.
	heldData bool
	served   bool
	// left is the shadow after the session's end, if that is known to equal the log.
	left *shadow.Keyspace
}

func newSession(life context.Context, connected *backend.Session) *session {
	b := &session{
		Session:   connected,
		auditor:   connected.Auditor(),
		suspected: make(chan struct{}, 1),
		roleDue:   make(chan struct{}, 1),
		cache:     cache{suspects: map[shadow.Key]suspicion{}, rewritten: map[shadow.Key]struct{}{}},
		audit:     audit{mirrored: make([]int64, len(command.All()))},
		links:     map[*link]struct{}{},
		learnt:    map[string]backend.CommandInfo{},
	}
	b.ctx, b.cancel = context.WithCancelCause(life)
	return b
}

func (b *session) isRedis70() bool { return strings.HasPrefix(b.Version(), "7.0.") }

// ask runs question off the loop, and then use on it, unless the session has
// ended by then. An error ends the session, or the server if it is not ErrGone.
func ask[T any](s *Server, question func(*session) (T, error), use func(T)) {
	b := s.session
	s.workers.Go(func() {
		answer, err := question(b)
		s.post(func() {
			switch {
			case s.session != b:
			case err != nil:
				s.dropSession(err)
			default:
				use(answer)
			}
		})
	})
}

// keepBackend holds one session after another, until the server stops or one
// of them ends in a way that needs a human.
func (s *Server) keepBackend(settings config.Settings) error {
	keyspace := s.load()
	for served := false; ; {
		connected, err := backend.Connect(s.life, settings.Backend, settings.Persistence.Dir, s.logger)
		if err != nil {
			return err
		}
		b := newSession(s.life, connected)
		err = s.runSession(b, keyspace, settings)
		var left *shadow.Keyspace
		s.onLoop(func() {
			s.dropSession(err)
			served, left, b.left = served || b.served, b.left, nil
		})
		b.untune()
		b.Close()
		s.log.StopRewrite()
		switch {
		case s.life.Err() != nil:
			return err
		case errors.Is(err, backend.ErrGone):
			s.logger.Warn().Err(err).Msg("lost the backend; clients get LOADING until it is back")
		case served && (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EIO)):
			s.logger.Error().Err(err).Msg("the disk fails; clients get LOADING until it recovers")
			select {
			case <-s.life.Done():
			case <-time.After(time.Second):
			}
		default:
			return err
		}
		if left != nil {
			keyspace = &loading{wait: func() (*shadow.Keyspace, error) { return left, nil }}
		} else if keyspace.wait == nil {
			keyspace = s.load()
		}
	}
}

// runSession brings backend and log together and serves until the session ends.
func (s *Server) runSession(b *session, keyspace *loading, settings config.Settings) (err error) {
	if b.facts, err = readFacts(b); err != nil {
		return err
	}
	if b.renamedAway, err = findRenamedAway(b); err != nil {
		return err
	}
	if !b.facts.hidden {
		s.workers.Go(func() { s.followFacts(b) })
	}
	s.onLoop(func() { s.session = b })
	s.workers.Go(func() { b.cancel(watch(b)) })

	w, standing, err := s.beginService(b, keyspace, settings.OnConflict)
	if errors.Is(err, context.Canceled) && b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	} else if err != nil {
		return err
	}
	// What loading left behind would otherwise stay resident for minutes.
	s.workers.Go(debug.FreeOSMemory)
	// They end with the session, so that the next one finds the backend quiet.
	var background sync.WaitGroup
	background.Go(func() { b.cancel(w.run()) })
	background.Go(func() { b.cancel(b.FollowClock(b.ctx)) })
	background.Go(func() { b.cancel(s.trySuspects(b)) })
	background.Go(func() { b.cancel(s.keepRole(b, standing)) })
	background.Wait()
	return context.Cause(b.ctx)
}

// beginService restores or adopts a master. A replica is left to the follower.
func (s *Server) beginService(b *session, keyspace *loading, onConflict config.Conflict) (w *auditor, standing backend.Standing, err error) {
	if keyspace.loader != nil {
		b.HeadStart(b.ctx, keyspace.loader)
	}
	ks, err := keyspace.wait()
	if err != nil {
		b.UndoHeadStart()
		return nil, standing, err
	}
	if standing, err = s.awaitRole(b); err != nil {
		return nil, standing, err
	}
	began, heldData := time.Now(), hasData(ks)
	if keyspace.wait = nil; standing.Replica {
		ks = shadow.New()
	} else {
		s.onLoop(func() { b.role = role{} })
		ks, err = b.Reconcile(b.ctx, s.log, ks, onConflict, func(phase string, done, total int64) {
			s.progress.update(s.logger, phase, done, total)
		})
		s.progress.finish()
		s.post(func() { s.counts.SetAside += b.KeysSetAside() })
	}
	if err == nil {
		w, err = s.newAuditor(b)
	}
	if err == nil {
		err = s.tune(b, nil)
	}
	if err != nil {
		return nil, standing, err
	}
	return w, standing, s.within(b, func() {
		b.role = role{following: standing.Replica, stale: standing.Replica, writable: standing.Writable}
		b.cache.behind, b.heldData, b.served = w.alarm.evictions, heldData, true
		w.census.sent = s.ledger.sent
		if s.useShadow(ks); !standing.Replica {
			s.beReady()
			s.logger.Info().Int("keys", ks.Stats().Keys).Str("version", b.Version()).Dur("took", time.Since(began)).Msg("ready")
		}
	})
}

func (s *Server) beReady() { s.serving.Store(s.drained == nil) }

// watch returns when the backend is gone. It keeps a silent connection open, so
// that a restart is noticed at once even if no client is connected.
func watch(b *session) error {
	for b.ctx.Err() == nil {
		conn, _, err := b.Open(b.ctx, "sentry", b.OwnLogin())
		if errors.Is(err, backend.ErrGone) {
			return err
		}
		if conn != nil {
			stop := context.AfterFunc(b.ctx, func() { _ = conn.Close() })
			_, _ = io.Copy(io.Discard, conn)
			stop()
			_ = conn.Close()
		} else {
			time.Sleep(tickPeriod)
		}
		if err := b.Verify(b.ctx); err != nil {
			return err
		}
	}
	return nil
}

// dropSession lets go of the backend. Clients that were waiting for it, or that
// had state in it, are closed as a crashed Redis would close them. The others
// get a new link when there is a backend again.
func (s *Server) dropSession(cause error) {
	b := s.session
	if b == nil {
		return
	}
	s.dropJobs()
	s.commit()
	if s.shadow != nil {
		if !s.shadow.Open() && !b.role.stale {
			b.left = s.shadow
		}
		s.tally.earlier = s.tally.with(s.shadow.Stats())
	}
	s.session, s.shadow, s.rereading = nil, nil, false
	s.serving.Store(false)
	b.cancel(cause)

	for l := range b.links {
		s.closeLink(l)
	}
	for _, n := range s.lanes {
		n.opening = false
	}
	s.turn.reset(s.resume)
	for c := range s.clients {
		unsure := c.out.cut(s.ledger.logged) || c.unspoken > s.ledger.logged
		if unsure || c.inFlight > 0 || c.owed || c.parked != nil || c.tied() || c.unsure {
			s.end(c)
			c.farewell = nil
		}
		c.inFlight, c.barrier, c.busy, c.owed = 0, false, 0, false
		s.markFresh(c)
		s.resume(c)
	}
	// Nobody waits for the lost writes any more.
	s.ledger.answer(s.ledger.sent)
	s.ledger.log(s.appended)
}
