package proxy

import (
	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

const errProtected = "DENIED aofproxy is running in protected mode: the backend's default user has no password, " +
	"so only connections from the loopback interface are accepted. Either set a password on the backend, " +
	"or start aofproxy with '--protected-mode no' after making sure that it cannot be reached from the internet."

// identity is what the proxy knows of the state of a client's own link. The
// backend decides all of it; hooks copy its decisions here.
type identity struct {
	login    backend.Login
	name     string
	loggedIn bool
	greeted  bool // it has had a link
	// unsure: a HELLO failed, perhaps after logging in. Who the client is now,
	// only its own link knows.
	unsure bool
	// unnamed: the link is to be reintroduced, once the command in flight is done.
	unnamed bool

	tx            *transaction
	subscriptions subscriptions
	watching      bool
	monitoring    bool
	pinned        bool
	asking        bool // for the next command
	tunnel        *tunnel

	replyOff, skipNext bool
	mute               bool // for the command being dispatched

	parked        *parked
	measurePermit measurePermit
}

// tied reports whether the client has state that exists only on its own link.
func (i *identity) tied() bool {
	return i.tx != nil || i.watching || i.pinned || i.asking || i.tunnel != nil || i.monitoring || i.subscriptions.any()
}

// protects reports whether protected mode applies to c, given a backend without a password.
func (s *Server) protects(c *client) bool { return s.settings.ProtectedMode && !c.isLocal }

// dial gives c its own link. The backend's greeting is the check of the
// implicit login; after a restart of the backend, the last login is repeated.
func (s *Server) dial(c *client) {
	c.busy++
	s.openLink("client", c.login, func(l *link, greeting backend.Greeting) {
		c.busy--
		s.resume(c)
		if l != nil {
			c.own, l.owner = l, c
			if !c.login.Explicit {
				s.loginRequired = !greeting.LoggedIn
			}
		}
		switch {
		case c.greeted && (l == nil || (c.loggedIn && !greeting.LoggedIn)):
			s.end(c)
		case l == nil:
			c.farewell = greeting.Refusal
			s.end(c)
		case !c.loggedIn && greeting.LoggedIn && s.protects(c):
			s.rejected.Add(1)
			c.farewell = resp.AppendError(nil, errProtected)
			s.end(c)
		default:
			c.greeted, c.loggedIn = true, greeting.LoggedIn
			s.chooseLane(c)
		}
	})
}

func (s *Server) loggedInAs(c *client, user, password string) {
	c.login.User, c.login.Password, c.login.Explicit = user, password, true
	c.loggedIn, c.unsure, c.measurePermit = true, false, measurePermit{}
	s.chooseLane(c)
}

// reintroduce gives the link back the name by which a later session finds it,
// and learns whether it is logged in. No ACL can deny HELLO.
func (s *Server) reintroduce(c *client) {
	c.unnamed = false
	frame := resp.AppendArray(nil, 4)
	frame = resp.AppendBulkInt(resp.AppendBulk(frame, "HELLO"), int64(c.login.Protocol))
	frame = resp.AppendBulk(resp.AppendBulk(frame, "SETNAME"), s.session.Name("client"))
	s.transmit(c, c.own, call{frame: frame, barrier: true, mute: true, then: func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if id, ok := reply.Field("id").Int(); ok {
			c.own.id, c.loggedIn = id, true
			s.chooseLane(c)
		} else if reply.HasCode("NOAUTH") {
			c.loggedIn = false
			s.chooseLane(c)
		}
		return nil
	}})
}

func (s *Server) auth(c *client, r request) bool {
	user, password := "", string(r.Args[len(r.Args)-1])
	if len(r.Args) == 3 {
		user = string(r.Args[1])
	}
	return s.submitLogin(c, r, onSuccess(func() {
		c.unnamed = c.unnamed || !c.loggedIn
		s.loggedInAs(c, user, password)
	}))
}

// submitLogin sends a login on its own. Since 7.2, servers give no reply to a
// wrong password if the connection has other replies waiting.
func (s *Server) submitLogin(c *client, r request, then hook) bool {
	if c.tx != nil && !s.session.isRedis70() {
		return s.unsupported(c, r, "inside MULTI, a wrong password would leave the reply to EXEC incomplete")
	}
	return c.inFlight == 0 && s.submit(c, r.changing(then), nil)
}

func (s *Server) hello(c *client, r request) bool {
	var logins int
	var user, password, name string
	var named, namedFirst bool
	for i := 2; i < len(r.Args); i++ {
		switch rest := r.Args[i+1:]; {
		case resp.Is(r.Args[i], "auth") && len(rest) >= 2:
			user, password = string(rest[0]), string(rest[1])
			logins++
			i += 2
		case resp.Is(r.Args[i], "setname") && len(rest) >= 1:
			name, named, namedFirst = string(rest[0]), true, logins == 0
			i++
		}
	}
	then := func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		c.unnamed = c.unnamed || named || (logins > 0 && !c.loggedIn)
		if protocol, ok := reply.Field("proto").Int(); ok {
			c.login.Protocol = int(protocol)
			if named {
				c.name = name
			}
			if logins > 0 {
				s.loggedInAs(c, user, password)
			}
		} else if logins > 1 || (logins == 1 && !reply.HasCode("WRONGPASS") && !reply.HasCode("NOPROTO") && !isUnknown(reply)) {
			// Redis 7.0 applies the options one by one, and keeps a login that came before the fault.
			c.unsure = true
		}
		if s.session.isRedis70() && ((namedFirst && reply.HasCode("WRONGPASS")) || (named && reply.HasCode("NOAUTH"))) {
			c.name = name
		}
		s.chooseLane(c)
		return reply
	}
	if logins > 0 {
		return s.submitLogin(c, r, then)
	}
	return s.submit(c, r.changing(then), nil)
}

func (s *Server) reset(c *client, r request) bool {
	c.mute = c.skipNext && !c.replyOff
	return s.submitNow(c, r.changing(onSuccess(func() {
		c.identity = identity{login: backend.Login{Protocol: 2}, greeted: true, loggedIn: !s.loginRequired, unnamed: true}
		c.own.db = 0
		s.leaveLane(c)
	})))
}

func (s *Server) selectDB(c *client, r request) bool {
	db, _ := resp.ParseInt(r.Args[1])
	return s.submit(c, r.changing(onSuccess(func() {
		c.login.DB, c.own.db = int(db), int(db)
		s.chooseLane(c)
	})), nil)
}

func (s *Server) setName(c *client, r request) bool {
	name := string(r.Args[2])
	return s.submit(c, r.changing(onSuccess(func() { c.name, c.unnamed = name, true })), nil)
}

func (s *Server) getName(c *client, r request) bool {
	k := r.private()
	k.then = rewriting(func(resp.Reply) resp.Reply {
		if c.name == "" {
			return c.nullString()
		}
		return resp.AppendBulk(nil, c.name)
	})
	return s.submit(c, k, nil)
}

func (i *identity) nullString() resp.Reply {
	if i.login.Protocol == 3 {
		return resp.Reply("_\r\n")
	}
	return resp.Reply("$-1\r\n")
}

// text is the reply in which Redis sends a report such as INFO.
func (i *identity) text(s string) resp.Reply {
	if i.login.Protocol != 3 {
		return resp.AppendBulk(nil, s)
	}
	reply := resp.AppendBulk(nil, "txt:"+s)
	reply[0] = byte(resp.Verbatim)
	return reply
}

// askFor is ask on behalf of c, whose next command waits for the answer.
func askFor[T any](s *Server, c *client, question func(*session) (T, error), use func(T)) {
	c.busy++
	c.owed = true
	ask(s, question, func(answer T) {
		c.busy--
		c.owed = false
		s.resume(c)
		if c.own != nil {
			use(answer)
		}
	})
}

// authorize asks whether the backend would let c run r. It calls allowed if so,
// and else gives c the backend's refusal. c has nothing in flight.
func (s *Server) authorize(c *client, r request, allowed func()) {
	if !c.loggedIn || c.unsure {
		s.refuse(c, "NOPERM aofproxy cannot tell which user this is: log in again")
		return
	}
	login, args := c.login, r.clone().Args
	askFor(s, c, func(b *session) (resp.Reply, error) { return b.Refusal(b.ctx, login, args) }, func(refusal resp.Reply) {
		if refusal != nil {
			s.reject(c, refusal)
			return
		}
		allowed()
	})
}

// answerIfAllowed runs a command in the proxy, under the backend's ACL.
func (s *Server) answerIfAllowed(c *client, r request, run func() resp.Reply) bool {
	if c.inFlight > 0 {
		return false
	}
	s.authorize(c, r, func() {
		if c.tx == nil {
			s.answer(c, run())
			return
		}
		// A harmless command holds its place in the backend's transaction.
		s.enqueue(c, call{
			frame: resp.AppendCommand(nil, "HELLO"), mute: c.mute, barrier: true,
			then: func(resp.Reply, shadow.Flight) resp.Reply { return run() },
		})
	})
	return true
}
