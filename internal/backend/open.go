package backend

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// Login is the state that a connection is opened in.
type Login struct {
	// User is empty for the one-argument AUTH.
	User, Password string
	// Explicit is false for a client that never sent AUTH.
	Explicit bool
	DB       int
	// Protocol is 2 or 3.
	Protocol int
	// ReadOnly is the state that READONLY leaves.
	ReadOnly bool
}

// Greeting is how the backend received a connection.
type Greeting struct {
	// ID is the connection's CLIENT ID, or zero if the backend would not tell.
	ID int64
	// LoggedIn is false, without a Refusal, where a password is wanted and none
	// was given. The connection is then in RESP2 and database 0.
	LoggedIn bool
	// Refusal is the error frame with which the connection, the login or the
	// SELECT was turned away. There is then no connection.
	Refusal []byte
}

func refused(r resp.Reply) Greeting { return Greeting{Refusal: bytes.Clone(r)} }

// Open dials a connection for a client or a lane, and proves that it reaches
// the session's process. It is a *net.TCPConn or a *net.UnixConn, with nothing
// unread and no deadline.
func (s *Session) Open(ctx context.Context, role string, l Login) (net.Conn, Greeting, error) {
	var sock net.Conn
	var g Greeting
	err := s.call(ctx, func(ctx context.Context) (err error) {
		for range redials {
			sock, g, err = s.open(ctx, role, l)
			if err != nil && !errors.Is(err, ErrGone) {
				return err
			}
			// The client's user may not be allowed INFO. But a process that is
			// alive after the dial is the one that the dial reached.
			if err := s.Verify(ctx); err != nil {
				return err
			}
			if err == nil {
				return nil
			}
		}
		// The backend lives and the fault is this connection's alone, as when
		// descriptors run out. That is no reason to drop all the other clients.
		s.waiting.Warn().Err(err).Msg("cannot open another connection to the backend, though it is alive")
		g = refused(resp.AppendError(nil, "ERR the proxy cannot open another connection to its backend"))
		return nil
	})
	if err != nil {
		if sock != nil {
			_ = sock.Close()
		}
		return nil, Greeting{}, err
	}
	return sock, g, nil
}

func (s *Session) open(ctx context.Context, role string, l Login) (net.Conn, Greeting, error) {
	c, err := dial(ctx, s.endpoint)
	if err != nil {
		return nil, Greeting{}, err
	}
	var g Greeting
	err = c.during(ctx, func() (err error) {
		if g, err = s.greet(c, role, l); err != nil || !g.LoggedIn {
			return err
		}
		var r resp.Reply
		if l.DB != 0 {
			r, err = c.do("SELECT", strconv.Itoa(l.DB))
		}
		if l.ReadOnly && err == nil && !r.IsError() {
			r, err = c.do("READONLY")
		}
		if r.IsError() {
			g = refused(r)
		}
		return err
	})
	if err != nil || g.Refusal != nil {
		c.Close()
		return nil, g, err
	}
	return c.sock, g, nil
}

// greet logs in, and sets the protocol and the name, in one round trip. After a
// refusal the connection must be closed.
func (s *Session) greet(c *Conn, role string, l Login) (Greeting, error) {
	var commands []byte
	switch {
	case l.Explicit && l.User == "":
		commands = resp.AppendCommand(commands, "AUTH", l.Password)
	case l.Explicit:
		commands = resp.AppendCommand(commands, "AUTH", l.User, l.Password)
	}
	// HELLO may follow an AUTH that fails, since it touches nothing but a
	// connection that is then closed. No ACL can deny it, and BUSY lets it pass.
	protocol := cmp.Or(l.Protocol, 2)
	commands = resp.AppendCommand(commands, "HELLO", strconv.Itoa(protocol), "SETNAME", s.Name(role))
	r, err := c.exchange(commands)
	if err == nil && l.Explicit {
		if r.IsError() {
			return refused(r), nil
		}
		r, err = c.receive()
	}
	switch {
	case err != nil:
		return Greeting{}, err
	case r.HasCode("NOAUTH"):
		return Greeting{}, nil
	case unknown(r) && protocol == 2:
		s.noHello.Store(true)
		return s.greetWithoutHello(c, role)
	case r.IsError():
		return refused(r), nil
	}
	id, _ := r.Field("id").Int()
	return Greeting{ID: id, LoggedIn: true}, nil
}

// greetWithoutHello gets what it can from commands that may each be denied or
// renamed too.
func (s *Session) greetWithoutHello(c *Conn, role string) (Greeting, error) {
	commands := resp.AppendCommand(nil, "CLIENT", "SETNAME", s.Name(role))
	commands = resp.AppendCommand(commands, "CLIENT", "ID")
	commands = resp.AppendCommand(commands, "PING")
	if err := c.send(commands); err != nil {
		return Greeting{}, err
	}
	g := Greeting{LoggedIn: true}
	for range 3 {
		r, err := c.receive()
		if err != nil {
			return Greeting{}, err
		}
		if id, ok := r.Int(); ok {
			g.ID = id
		}
		if r.HasCode("NOAUTH") {
			g.LoggedIn = false
		}
	}
	return g, nil
}
