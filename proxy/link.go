package proxy

import (
	"context"
	"errors"

	"github.com/panjf2000/gnet/v2"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// access is what a command does with data.
type access uint8

const (
	noData    access = iota
	readsKeys        // those that its spec finds, or any if it finds none
	readsAny
	writesKeys // likewise; the shadow mirrors it
	writesAny  // its hook tells the shadow
)

func (a access) writes() bool { return a >= writesKeys }

// hook sees a command's reply before the client does, and returns what the
// client gets instead: nothing, if it is nil.
type hook func(reply resp.Reply, flight shadow.Flight) resp.Reply

// call is a command on its way to the backend.
type call struct {
	spec   *command.Spec
	frame  []byte
	access access
	// private keeps it out of lanes.
	private bool
	// barrier keeps the client's next command back until it is answered.
	barrier bool
	// mute drops the reply, for CLIENT REPLY.
	mute bool
	// waits says that the backend may keep it for ever.
	waits bool
	// tunnels says that the backend may take the connection for a replica's.
	tunnels bool
	// asking puts ASKING before it.
	asking bool
	// hidden is for the proxy's own write, which neither the client nor the shadow's Apply sees.
	hidden bool
	// lua is set on a script or function, whose reply holds a trace.
	lua luaRun
	// before is the latest write that may have changed its keys until then.
	before seq
	then   hook
	// exec is set on an EXEC, and subscription on a command that gets a reply per channel.
	exec         *transaction
	subscription *subscription
}

// pending is a call in flight. Its frame is in the link's buffer.
type pending struct {
	call
	client *client
	size   int
	sent   int64
	sentAt int64 // by the backend's clock, or earlier
	seq    seq
}

// link is a connection to the backend: a client's own, or a lane.
type link struct {
	conn    gnet.Conn // nil once closed
	session *session
	id      int64 // the backend's, for CLIENT KILL
	db      int
	owner   *client
	lane    *lane
	onOpen  func()

	pending  queue[pending]
	frames   buffer // of the pending calls
	unsent   int    // bytes at the end of frames
	lastSent int64
	warmed   seq // the last write that the shadow is ready for

	in      buffer
	scanner resp.Scanner

	waiters, spareWaiters []*client // for the turn
}

// openLink dials off the loop. done gets nil if the backend refused.
func (s *Server) openLink(role string, login backend.Login, done func(*link, backend.Greeting)) {
	type result struct {
		link     *link
		greeting backend.Greeting
	}
	ask(s, func(b *session) (result, error) {
		conn, greeting, err := b.Open(b.ctx, role, login)
		if errors.Is(err, backend.ErrGone) || errors.Is(err, context.Canceled) {
			return result{}, err
		}
		if conn != nil {
			l := &link{session: b, id: greeting.ID, db: login.DB}
			l.onOpen = func() { done(l, greeting) }
			if _, err = s.engine.EnrollContext(conn, l); err == nil {
				return result{link: l}, nil
			}
		}
		if err != nil {
			greeting.Refusal = resp.AppendError(nil, "ERR cannot connect to the backend: "+err.Error())
		}
		return result{greeting: greeting}, nil
	}, func(r result) {
		if r.link == nil {
			done(nil, r.greeting)
		}
	})
}

func (l *link) opened(s *Server, conn gnet.Conn) {
	if l.session != s.session {
		hangUp(conn)
		return
	}
	l.conn, l.lastSent = conn, s.now
	l.session.links[l] = struct{}{}
	l.onOpen()
	l.onOpen = nil
}

// transmit queues a call on l. The caller has made sure of the turn, and has
// told the ledger which keys a write touches.
func (s *Server) transmit(c *client, l *link, k call) {
	p := pending{call: k, client: c, size: len(k.frame), sent: s.now, sentAt: s.wall + l.session.Offset().Least}
	p.frame = nil
	if k.access.writes() {
		p.seq = s.ledger.sent
		s.turn.take(l)
		c.lastWrite, c.wroteOnLane = p.seq, c.wroteOnLane || l.lane != nil
	}
	if l.unsent == 0 {
		s.unflushed = append(s.unflushed, l)
	}
	l.frames.write(k.frame)
	l.unsent += len(k.frame)
	s.unsentCalls++
	l.lastSent = s.now
	l.pending.push(p)
	c.via = l
	c.inFlight++
	c.barrier = c.barrier || k.barrier
}

// earlyFlush is how many calls are worth a system call before the round, so that
// the backend works while the loop reads on.
const earlyFlush = 160

func (s *Server) flushLinks() {
	for _, l := range s.unflushed {
		if frames := l.frames.bytes(); l.conn != nil {
			// A failure closes the link, which gnet reports.
			_, _ = l.conn.Write(frames[len(frames)-l.unsent:])
		}
		l.unsent = 0
	}
	clear(s.unflushed)
	s.unflushed, s.unsentCalls = s.unflushed[:0], 0
}

func (l *link) received(s *Server, data []byte) {
	buffered := l.in.len() > 0
	if buffered {
		l.in.write(data)
		data = l.in.bytes()
	}
	taken := 0
	for taken < len(data) && l.conn != nil {
		n, err := s.takeFrame(l, data[taken:])
		if err != nil {
			s.logger.Error().Err(err).Msg("closing a connection to the backend")
			conn := l.conn
			l.closed(s, conn)
			hangUp(conn)
		}
		if n == 0 {
			break
		}
		taken += n
	}
	switch {
	case l.conn == nil:
	case buffered:
		l.in.discard(taken)
	case taken < len(data):
		l.in.write(data[taken:])
	}
}

// closeLink is for a link that we no longer want.
func (s *Server) closeLink(l *link) {
	if l.conn != nil {
		hangUp(l.conn)
	}
	l.forget()
}

func (l *link) forget() {
	l.conn = nil
	delete(l.session.links, l)
	if l.owner != nil {
		l.owner.own = nil
	}
	if l.lane != nil {
		l.lane.link = nil
	}
}
