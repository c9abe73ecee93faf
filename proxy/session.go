package proxy

import (
	"context"
	"errors"
	"io"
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
	// tainted: the session ended with a keyspace that may differ from the log.
	tainted bool
}

func newSession(life context.Context, connected *backend.Session) *session {
	b := &session{
		Session:   connected,
		auditor:   connected.Auditor(),
		suspected: make(chan struct{}, 1),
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
		ks, err := s.runSession(b, keyspace, settings)
		s.onLoop(func() { s.dropSession(err) })
		b.untune()
		b.Close()
		s.log.StopRewrite()
		served = served || ks != nil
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
		if b.tainted {
			keyspace = s.load()
		} else if ks != nil {
			keyspace = func() (*shadow.Keyspace, error) { return ks, nil }
		}
	}
}

// load starts reading the log, and returns the function that waits for it. The
// backend is dialled meanwhile, so that clients can log in and ask INFO.
func (s *Server) load() func() (*shadow.Keyspace, error) {
	wait := sync.OnceValues(func() (*shadow.Keyspace, error) {
		defer s.progress.finish()
		return s.log.Load(s.life, func(done, total int64) { s.progress.update(s.logger, "load", done, total) })
	})
	s.workers.Go(func() {
		if _, err := wait(); err != nil {
			s.fail(err)
		}
	})
	return wait
}

// runSession brings backend and log together and serves until the session ends.
// It returns the keyspace that it served with, if it got that far.
func (s *Server) runSession(b *session, loaded func() (*shadow.Keyspace, error), settings config.Settings) (*shadow.Keyspace, error) {
	var err error
	if b.facts, err = readFacts(b); err != nil {
		return nil, err
	}
	if b.renamedAway, err = findRenamedAway(b); err != nil {
		return nil, err
	}
	if !b.facts.hidden {
		s.workers.Go(func() { s.followFacts(b) })
	}
	s.onLoop(func() { s.session = b })
	s.workers.Go(func() { b.cancel(watch(b)) })

	ks, err := loaded()
	if err != nil {
		return nil, err
	}
	began := time.Now()
	ks, err = b.Reconcile(b.ctx, s.log, ks, settings.OnConflict, func(phase string, done, total int64) {
		s.progress.update(s.logger, phase, done, total)
	})
	s.progress.finish()
	if err != nil {
		if errors.Is(err, context.Canceled) {
			err = context.Cause(b.ctx)
		}
		// An adoption may have replaced the log before it failed.
		s.onLoop(func() { b.tainted = true })
		return nil, err
	}
	w, err := s.newAuditor(b)
	if err == nil {
		err = s.tune(b, nil)
	}
	if err != nil {
		b.cancel(err)
		return ks, context.Cause(b.ctx)
	}
	s.onLoop(func() {
		if s.session != b {
			return
		}
		b.cache.behind = w.alarm.evictions
		w.census.sent = s.ledger.sent
		ks.ForgetSelect()
		ks.SetVersion(b.Version())
		s.shadow = ks
		s.useFacts(b, b.facts)
		s.tally.base = ks.Stats()
		s.serving.Store(s.drained == nil)
		s.logger.Info().Int("keys", ks.Stats().Keys).Str("version", b.Version()).Dur("took", time.Since(began)).Msg("ready")
	})
	// They end with the session, so that the next one finds the backend quiet.
	var background sync.WaitGroup
	background.Go(func() { b.cancel(w.run()) })
	background.Go(func() { b.cancel(b.FollowClock(b.ctx)) })
	background.Go(func() { b.cancel(s.trySuspects(b)) })
	background.Wait()
	return ks, context.Cause(b.ctx)
}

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
		b.tainted = s.shadow.Open()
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
