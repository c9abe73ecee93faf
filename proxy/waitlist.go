package proxy

import (
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// parked is a blocking command that waits in the proxy.
type parked struct {
	*blocking
	client *client
	timer  *time.Timer

	// wokenBy is the key that it is to be tried on. It is set until that try is answered.
	wokenBy []byte
	sent    bool
	triedAt uint64 // the waitlist's pass at its last try
	// unchecked: the backend has not yet said whether the client may run it.
	unchecked bool
	barred    bool // it has said no
	// verdict ends the wait, as soon as no try or check is under way.
	verdict resp.Reply
}

// waitlist holds the parked commands, and serves them in order of arrival.
//
// Redis serves them before it runs any other command. Here that takes round
// trips, so meanwhile a gate keeps back the client whose write woke them, and
// any command on a key that somebody waits for. All other traffic flows.
type waitlist struct {
	byKey map[string][]*parked // of all databases
	count int

	signalled   queue[string] // keys that changed
	isSignalled map[string]bool
	pass        uint64 // grows with each signal; nobody is tried twice in one
	trying      int

	lastWrite seq // the latest write to a key that is waited for
	gated     queue[*client]
}

func newWaitlist() waitlist {
	return waitlist{byKey: map[string][]*parked{}, isSignalled: map[string]bool{}, pass: 1}
}

func (w *waitlist) signal(key string) {
	if !w.isSignalled[key] {
		w.isSignalled[key] = true
		w.signalled.push(key)
	}
	// A try that found nothing just before this change does not count.
	w.pass++
}

// changed signals keys, or all if there are none.
func (w *waitlist) changed(keys [][]byte) {
	if len(keys) == 0 {
		for key := range w.byKey {
			w.signal(key)
		}
	}
	for _, key := range keys {
		if len(w.byKey[string(key)]) > 0 {
			w.signal(string(key))
		}
	}
}

func (w *waitlist) gate(c *client) {
	if !c.gated {
		c.gated = true
		w.gated.push(c)
	}
}

func (s *Server) gateIsShut() bool {
	w := &s.waitlist
	return w.signalled.len() > 0 || w.trying > 0 || s.ledger.answered < w.lastWrite
}

// concernsWaiters reports whether a command names a key that is waited for, or
// is a write that names none.
func (s *Server) concernsWaiters(spec *command.Spec, frame []byte) bool {
	if s.waitlist.count == 0 || spec == nil {
		return false
	}
	s.args = resp.Split(frame, s.args[:0])
	s.keys = spec.Keys(s.args, s.keys[:0])
	defer func() { clear(s.args); clear(s.keys) }()
	if len(s.keys) == 0 {
		return spec.Route == command.Write
	}
	return slices.ContainsFunc(s.keys, func(key []byte) bool { return len(s.waitlist.byKey[string(key)]) > 0 })
}

// mustQueue reports whether a command has to wait at the gate.
func (s *Server) mustQueue(spec *command.Spec, frame []byte) bool {
	return s.gateIsShut() && s.concernsWaiters(spec, frame)
}

// shutGate follows the sending of a write that may wake somebody.
func (s *Server) shutGate(c *client) {
	s.waitlist.lastWrite = s.ledger.sent
	s.waitlist.gate(c)
}

// park returns nil if the client has left.
func (s *Server) park(c *client, b *blocking, waited time.Duration) *parked {
	if c.inputEnded || c.ending {
		// It must take no element.
		s.end(c)
		return nil
	}
	p := &parked{blocking: b, client: c}
	c.parked = p
	w := &s.waitlist
	w.count++
	for i, key := range b.keys {
		if !slices.Contains(w.byKey[string(key)], p) {
			w.byKey[string(key)] = append(w.byKey[string(key)], p)
		}
		if s.servable(b, i) {
			w.signal(string(key))
		}
	}
	if b.timeout > 0 {
		p.timer = time.AfterFunc(b.timeout-waited, func() {
			s.post(func() { s.interrupt(p, p.timeoutReply()) })
		})
	}
	return p
}

func (p *parked) timeoutReply() resp.Reply {
	switch {
	case p.timedOut != nil:
		return p.timedOut()
	case p.client.login.Protocol == 3:
		return resp.Reply("_\r\n")
	}
	return resp.Reply("*-1\r\n")
}

// interrupt ends a wait with verdict, unless a try that is under way succeeds.
func (s *Server) interrupt(p *parked, verdict resp.Reply) {
	if p.verdict == nil {
		p.verdict = verdict
	}
	s.conclude(p)
}

func (s *Server) conclude(p *parked) {
	c := p.client
	if c.parked != p || p.verdict == nil || p.wokenBy != nil || p.unchecked {
		return
	}
	s.unpark(c)
	if !c.mute {
		// A timeout shows that the keys were empty.
		s.deliver(c, p.verdict, s.ledger.seenBy(p.keys))
	}
}

func (s *Server) unpark(c *client) {
	p, w := c.parked, &s.waitlist
	if p == nil {
		return
	}
	c.parked = nil
	w.count--
	w.endTry(p)
	if p.timer != nil {
		p.timer.Stop()
	}
	for _, key := range p.keys {
		rest := slices.DeleteFunc(w.byKey[string(key)], func(other *parked) bool { return other == p })
		if w.byKey[string(key)] = rest; len(rest) == 0 {
			delete(w.byKey, string(key))
		}
	}
	s.resume(c)
}

func (w *waitlist) endTry(p *parked) {
	if p.wokenBy != nil {
		p.wokenBy, p.sent = nil, false
		w.trying--
	}
}

// waitersAreDue reports whether serveWaiters has something to do.
func (s *Server) waitersAreDue() bool {
	w := &s.waitlist
	if w.trying > 0 || (s.shadow != nil && s.shadow.Open()) {
		return false
	}
	return w.signalled.len() > 0 || (w.gated.len() > 0 && !s.gateIsShut())
}

// serveWaiters wakes those whose keys changed, and then opens the gate.
func (s *Server) serveWaiters() {
	w := &s.waitlist
	for s.waitersAreDue() {
		if w.signalled.len() == 0 {
			c := w.gated.pop()
			c.gated = false
			s.process(c)
		} else if s.wake(*w.signalled.front()); w.trying == 0 {
			delete(w.isSignalled, w.signalled.pop())
		}
	}
}

// wake starts the next tries on key: up to one write, and the reads before it.
func (s *Server) wake(key string) {
	w := &s.waitlist
	for _, p := range w.byKey[key] {
		i := slices.IndexFunc(p.keys, func(k []byte) bool { return string(k) == key })
		if p.triedAt == w.pass || p.verdict != nil || !s.servable(p.blocking, i) {
			continue
		}
		s.startTry(p, i)
		if p.writes() {
			return
		}
	}
}

func (s *Server) startTry(p *parked, key int) {
	p.triedAt, p.wokenBy = s.waitlist.pass, p.keys[key]
	s.waitlist.trying++
	s.resume(p.client)
}

// tryAgain sends a woken command, unless it has to wait for the turn.
func (s *Server) tryAgain(c *client) {
	p, w := c.parked, &s.waitlist
	if p.wokenBy == nil || p.sent || c.inLine || c.inFlight > 0 || c.own == nil {
		return
	}
	i := slices.IndexFunc(p.keys, func(k []byte) bool { return string(k) == string(p.wokenBy) })
	refused := p.writes() && s.logErr != nil
	if refused || (!p.barred && !s.servable(p.blocking, i)) || s.drained != nil {
		if refused {
			p.verdict = resp.AppendError(nil, s.misconf())
		}
		w.endTry(p)
		s.conclude(p)
		return
	}
	r, old := p.request, s.session.isRedis70()
	if old && !p.barred {
		r = p.from(p.wokenBy)
	}
	k := p.call(r, func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if c.parked != p {
			return reply
		}
		if reply.IsNull() {
			w.endTry(p)
			p.barred = false
			s.conclude(p)
			return nil
		}
		s.unpark(c)
		if old && p.group != nil && (reply.HasCode("NOGROUP") || reply.HasCode("WRONGTYPE")) {
			return s.lostGroup(p, i)
		}
		return reply
	})
	k.mute, k.asking = c.mute, p.asking
	p.sent = s.launch(c, k, r.Args)
}

// lostGroup is Redis 7.0's error for a blocked XREADGROUP whose stream or group is gone.
func (s *Server) lostGroup(p *parked, i int) resp.Reply {
	if s.shadow.TypeOf(p.db, p.keys[i]) != shadow.Stream {
		return resp.AppendError(nil, "UNBLOCKED the stream key no longer exists")
	}
	return resp.AppendError(nil, "NOGROUP the consumer group this client was blocked on no longer exists")
}
