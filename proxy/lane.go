package proxy

import "github.com/aofproxy/aofproxy/internal/backend"

const (
	// laneStall is how long, in milliseconds, a lane may owe a reply before
	// commands go round it: it may be stuck behind a script, or a pause
	// that did not come through the proxy.
	laneStall = 100
	// laneLinger is how long a lane that nobody uses stays open.
	laneLinger = 60_000
)

// lane is the link that clients with one login, database and protocol share.
// Each member proved that login on its own link, so the lane grants nothing new.
type lane struct {
	login   backend.Login
	link    *link
	members int
	opening bool
	// refused: the backend no longer takes this login. Only a client that has
	// just used it is a reason to try again.
	refused bool
}

// chooseLane makes c a member of the lane that fits its present state, if any does.
func (s *Server) chooseLane(c *client) {
	s.leaveLane(c)
	if !c.loggedIn || c.unsure || c.gone {
		return
	}
	n := s.lanes[c.login]
	if n == nil {
		n = &lane{login: c.login}
		s.lanes[c.login] = n
	}
	n.members++
	n.refused = false
	c.lane = n
}

func (s *Server) leaveLane(c *client) {
	if c.lane != nil {
		c.lane.members--
		c.lane = nil
	}
}

// linkFor picks the link for a call of c.
func (s *Server) linkFor(c *client, k *call) *link {
	n := c.lane
	if n == nil || k.private || c.tied() {
		return c.own
	}
	l := n.link
	switch {
	case l == nil:
		s.openLane(n)
		return c.own
	case k.access.writes() && (s.turn.holder == l || s.now < s.session.pausedUntil):
	case s.now < s.session.pausedUntil:
		return c.own
	case c.inFlight == 0 && l.pending.len() > 0 && s.now-l.pending.front().sent > laneStall:
		return c.own
	}
	return l
}

func (s *Server) openLane(n *lane) {
	if n.members < 2 || n.opening || n.refused {
		return
	}
	n.opening = true
	s.openLink("lane", n.login, func(l *link, greeting backend.Greeting) {
		n.opening, n.refused = false, l == nil || !greeting.LoggedIn
		if !n.refused {
			n.link, l.lane = l, n
		} else if l != nil {
			s.closeLink(l)
		}
	})
}

func (s *Server) closeIdleLanes() {
	for login, n := range s.lanes {
		if l := n.link; l != nil && l.pending.len() == 0 && len(l.waiters) == 0 && (n.members == 0 || s.now-l.lastSent > laneLinger) {
			s.closeLink(l)
		}
		if n.members == 0 && n.link == nil && !n.opening {
			delete(s.lanes, login)
		}
	}
}

// keepLinksAlive leaves the backend's idle timeout to close only the links of
// clients that are idle. An empty line resets it, and has no other effect.
func (s *Server) keepLinksAlive() {
	b := s.session
	if b == nil || b.facts.idleTimeout == 0 || s.now-b.lastHeartbeat < b.facts.idleTimeout/10 {
		return
	}
	b.lastHeartbeat = s.now
	for l := range b.links {
		if c := l.owner; c == nil || c.parked != nil || c.inLine || c.lastActive > l.lastSent {
			if c != nil {
				l.lastSent = s.now
			}
			_, _ = l.conn.Write([]byte("\r\n"))
		}
	}
}
