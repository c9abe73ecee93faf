package backend

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// redials bounds how often one call replaces a connection that broke. A dead
	// backend uses them up at once.
	redials = 4
	// heartbeat is well under the shortest idle timeout, which is one second.
	heartbeat = 400 * time.Millisecond
)

// errSpoiled makes run drop the connection and give up.
var errSpoiled = errors.New("the connection is spoiled")

// link is one of the session's own connections. It has one user at a time, and
// is dialled again when it breaks, but only ever to the session's process.
type link struct {
	session *Session
	role    string
	// slot holds the connection while nobody uses it, or nil if there is none.
	slot chan *Conn
}

func newLink(s *Session, role string) *link {
	l := &link{session: s, role: role, slot: make(chan *Conn, 1)}
	l.slot <- nil
	return l
}

// try runs talk once. After any error the connection is dropped, since replies
// may still be on their way.
func (l *link) try(ctx context.Context, talk func(*Conn) error) (err error) {
	var c *Conn
	select {
	case c = <-l.slot:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { l.slot <- c }()
	if l.session.life.Err() != nil {
		return errClosed
	}
	if c == nil {
		if c, err = l.dial(ctx); err != nil {
			return err
		}
	}
	if err = c.during(ctx, func() error { return talk(c) }); err != nil {
		c.Close()
		c = nil
	}
	return err
}

// run runs talk until the backend has answered it, so it must be safe to repeat.
func (l *link) run(ctx context.Context, talk func(*Conn) error) error {
	for broken := 0; ; {
		err := l.try(ctx, talk)
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, errNotNow):
			l.session.waiting.Warn().Err(err).Msg("waiting for the backend")
			if err := sleep(ctx, 5*retryPause); err != nil {
				return err
			}
		case errors.Is(err, ErrGone) && broken < redials:
			broken++
		default:
			return err
		}
	}
}

// once is for talk that must not be repeated. A PING goes first, so that a
// connection that was killed while idle is replaced and not taken for the
// backend's death.
func (l *link) once(ctx context.Context, talk func(*Conn) error) error {
	var result error
	err := l.run(ctx, func(c *Conn) error {
		if err := ping(c); err != nil {
			return err
		}
		if result = talk(c); result != nil {
			return errSpoiled
		}
		return nil
	})
	if errors.Is(err, errSpoiled) {
		return result
	}
	return err
}

// ping proves that the other end is alive. Any reply does, also BUSY or NOPERM.
func ping(c *Conn) error {
	_, err := c.do("PING", namePrefix+"probe")
	return err
}

func (l *link) dial(ctx context.Context) (*Conn, error) {
	s := l.session
	c, err := dial(ctx, s.endpoint)
	if err != nil {
		return nil, err
	}
	err = c.during(ctx, func() error {
		if err := s.login(c, l.role); err != nil {
			return err
		}
		in, err := c.info()
		if errors.Is(err, errNotNow) && l != s.watch {
			// A long script keeps INFO away, and this connection may be wanted
			// to kill it. If the process outlives the dial, the dial reached it.
			c.cluster = s.cluster
			return s.Verify(ctx)
		}
		if err == nil && in["run_id"] != s.runID {
			return fmt.Errorf("%w: another process answers at %s", ErrGone, s.endpoint)
		}
		if c.cluster = s.cluster; err == nil && c.cluster {
			// A replica then shows its keys. Only the tools need that, so a refusal may pass.
			_, err = c.do("READONLY")
		}
		return err
	})
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// maintain keeps the connection open until ctx ends. Dialling on demand would
// not do: by then clients may have taken all of maxclients, or a script may
// keep INFO from telling who answers.
func (l *link) maintain(ctx context.Context) {
	for sleep(ctx, heartbeat) == nil {
		if l.session.hushed.Load() {
			continue
		}
		// A failure is for the next caller to report.
		_ = l.try(ctx, (*Conn).idle)
	}
}

// close waits for the present user, whose context must have ended.
func (l *link) close() {
	if c := <-l.slot; c != nil {
		c.Close()
	}
	l.slot <- nil
}
