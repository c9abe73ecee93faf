package proxy

import (
	"net"

	"github.com/panjf2000/gnet/v2"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	// window bounds a client's commands in flight, and with them the replies
	// that it can pile up in a lane. It narrows after a large reply.
	window       = 128
	narrowWindow = 8
	largeFrame   = 64 << 10
	// pauseAt is how much input may wait before the socket is no longer read.
	pauseAt = 4 << 20
)

// client is one connection from an application.
type client struct {
	socket
	addr, localAddr string
	isLocal         bool
	lastActive      int64

	in     buffer
	parser resp.Parser
	out    outbox

	identity
	own  *link // nil until dialled, and after the backend went away
	lane *lane // nil if it may share none
	via  *link // carries the commands in flight

	inFlight int
	window   int
	// barrier: a command in flight decides what the next one means.
	barrier bool
	// busy counts the goroutines that work for this client, and will resume it.
	busy int
	// owed: one of them works on a command.
	owed   bool
	lesson *lesson

	lastCommand *command.Spec
	lastWrite   seq
	// wroteOnLane: its own link does not know of all its writes.
	wroteOnLane bool
	// stalled: input waits for something other than more input.
	stalled bool
	// aboutToBlock: that input is a blocking command, which counts as blocked already.
	aboutToBlock bool
	// ending: no more commands are taken; the socket closes behind the last reply.
	ending bool
	gone   bool

	// Membership of the server's lists.
	inLine, gated, resumable, fresh, held bool
}

func newClient(conn net.Conn) *client {
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	return &client{
		socket:    socket{fd: -1},
		addr:      conn.RemoteAddr().String(),
		localAddr: conn.LocalAddr().String(),
		isLocal:   remote != nil && remote.IP.IsLoopback(),
		identity:  identity{login: backend.Login{Protocol: 2}},
		window:    window,
	}
}

func (c *client) opened(s *Server, conn gnet.Conn) {
	if c.shut {
		hangUp(conn)
		return
	}
	c.attach(conn)
	if _, known := s.clients[c]; !known {
		s.clients[c] = struct{}{}
		s.counts.Connections++
	}
	if s.life.Err() != nil {
		s.kill(c)
	} else if s.session != nil && c.own == nil && c.busy == 0 && !c.ending {
		s.dial(c)
	}
}

func (c *client) received(s *Server, data []byte) {
	if c.ending {
		return
	}
	c.lastActive = s.now
	if c.in.len() == 0 {
		// Most input is taken whole, and is never copied.
		data = data[s.consume(c, data):]
		if len(data) > 0 && !c.ending {
			c.in.write(data)
		}
	} else {
		c.in.write(data)
		s.process(c)
	}
	switch {
	case int64(c.in.len()) > s.settings.QueryBufferLimit:
		s.logger.Warn().Str("client", c.addr).Msg("closing a client that reached client-query-buffer-limit")
		s.kill(c)
	case c.stalled && int64(c.in.len()) > min(pauseAt, s.settings.QueryBufferLimit/2) && c.parked == nil:
		c.pause()
	}
}

// closed is the end of the client's input. As in Redis, what it sent still
// runs, and it may have closed only its sending half and wait for the replies.
func (c *client) closed(s *Server, conn gnet.Conn) {
	c.inputEnded = true
	c.detach(conn, c.in.len() > 0 || c.inFlight > 0 || c.busy > 0 || c.unsent() > 0)
	if c.parked != nil || c.aboutToBlock {
		s.end(c)
	}
	s.resume(c)
}

// resume has the next round look at the client's input again.
func (s *Server) resume(c *client) {
	if !c.resumable {
		c.resumable = true
		s.resumable.push(c)
	}
}

// process runs as much of the client's buffered input as may run now.
func (s *Server) process(c *client) {
	if c.gone || (c.tunnel != nil && !c.ending) {
		return
	}
	if c.parked != nil {
		s.tryAgain(c)
	}
	if n := s.consume(c, c.in.bytes()); !c.ending {
		c.in.discard(n)
	}
	if c.inputEnded && !c.stalled {
		s.end(c)
	}
	if c.paused && !c.ending && (!c.stalled || c.parked != nil || c.in.len() < pauseAt/8) {
		s.unpause(c)
	}
	s.reap(c)
}

// consume dispatches the commands at the start of input, and returns their length.
func (s *Server) consume(c *client, input []byte) (n int) {
	defer c.parser.Release()
	for c.stalled = false; n < len(input) && !c.ending; {
		if !s.mayGoOn(c) {
			c.stalled = true
			break
		}
		req, size, err := c.parser.Parse(input[n:], resp.Limits{MaxBulk: s.maxBulk(), LoggedIn: s.trusts(c)})
		if err != nil {
			s.refuseProtocol(c, err)
		}
		if size == 0 {
			break
		}
		if len(req.Args) == 0 {
			c.skipNext = false
		} else if !s.dispatch(c, req) {
			c.stalled = true
			break
		}
		n += size
	}
	return n
}

// mayGoOn reports whether the client's next command may be looked at.
func (s *Server) mayGoOn(c *client) bool {
	if c.barrier || c.busy > 0 || c.inLine || c.gated || c.parked != nil || c.inFlight >= c.window || s.drained != nil {
		return false
	}
	if c.own == nil && s.session != nil {
		s.dial(c)
		return false
	}
	return true
}

// trusts reports whether the client has logged in, or would not have to.
func (s *Server) trusts(c *client) bool {
	return c.loggedIn || !s.loginRequired
}

func (s *Server) refuseProtocol(c *client, err error) {
	c.farewell = resp.AppendError(nil, "ERR "+err.Error())
	s.end(c)
}

// end takes no more commands from c, and closes it once it has its replies.
func (s *Server) end(c *client) {
	if c.ending {
		return
	}
	c.ending, c.stalled = true, false
	c.in = buffer{}
	if c.tunnel != nil {
		c.tunnel.close()
	}
	s.unpark(c)
	s.resume(c)
}

// kill closes c's socket now. Its commands in flight are still mirrored.
func (s *Server) kill(c *client) {
	s.end(c)
	c.out = outbox{}
	c.close()
	s.resume(c)
}

// reap forgets an ending client that has nothing left to wait for.
func (s *Server) reap(c *client) {
	if !c.ending || c.gone || c.inFlight > 0 || c.busy > 0 {
		return
	}
	if c.farewell != nil {
		s.deliver(c, c.farewell, 0)
		c.farewell = nil
	}
	if c.own != nil {
		s.closeLink(c.own)
	}
	if c.unsent() > 0 {
		return
	}
	c.gone = true
	c.close()
	s.leaveLane(c)
	delete(s.clients, c)
	s.connected.Add(-1)
}
