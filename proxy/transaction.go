package proxy

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// transaction follows a MULTI on a client's own link. The backend queues and
// checks the commands; only EXEC needs the turn. An error while queueing aborts
// the whole, so an EXEC that runs at all runs exactly the calls that were sent.
type transaction struct {
	sent []*call

	writes, barrier bool
	// subscribes and switchesProtocol: see ambiguous.
	subscribes, switchesProtocol bool

	// running: the reply to EXEC has begun, and next is the call that it answers next.
	running bool
	next    int
}

// inTransaction handles the commands that Redis does not queue.
func (s *Server) inTransaction(c *client, r request) (taken, handled bool) {
	switch r.spec.Name {
	case "exec":
		return s.exec(c, r), true
	case "discard":
		return s.submitNow(c, r.changing(onSuccess(func() { c.tx, c.watching = nil, false }))), true
	case "multi", "watch":
		return s.submitNow(c, r.private()), true
	case "reset", "quit":
		if !r.spec.Accepts(len(r.Args)) {
			return s.submitNow(c, r.private()), true
		}
		return false, false
	}
	if c.tx.ambiguous(c, r) {
		return s.unsupported(c, r, "behind a subscription in the same MULTI, its reply could not be told from a message"), true
	}
	return false, false
}

// ambiguous reports whether r could be answered in RESP2 while subscribed.
func (tx *transaction) ambiguous(c *client, r request) bool {
	if r.spec.Name == "hello" {
		tx.switchesProtocol = true
		return tx.subscribes || c.subscriptions.any()
	}
	return tx.subscribes && !isSubscription(r.spec.Name) && (c.login.Protocol == 2 || tx.switchesProtocol)
}

// submitNow sends a private call that runs at once, also inside MULTI.
func (s *Server) submitNow(c *client, k call) bool {
	if c.inFlight > 0 && c.via != c.own {
		return false
	}
	k.mute = c.mute
	s.transmit(c, c.own, k)
	return true
}

// enqueue sends k for the backend to queue. Its hook waits for EXEC.
func (s *Server) enqueue(c *client, k call) {
	tx := c.tx
	s.transmit(c, c.own, call{frame: k.frame, mute: k.mute})
	k.frame = bytes.Clone(k.frame)
	tx.sent = append(tx.sent, &k)
	tx.writes = tx.writes || k.access.writes()
	tx.barrier = tx.barrier || k.barrier
	tx.subscribes = tx.subscribes || k.subscription != nil
}

// doom makes the backend abort the open transaction at EXEC, by a command that
// is an error on any server.
func (s *Server) doom(c *client, k call) {
	k.frame = resp.AppendCommand(nil, "GET")
	s.transmit(c, c.own, k)
}

func (s *Server) exec(c *client, r request) bool {
	tx := c.tx
	k := r.private()
	k.exec, k.barrier, k.mute = tx, tx.barrier, c.mute
	switch {
	case tx.writes && s.logErr != nil:
		s.doom(c, call{mute: true})
		refusal := resp.AppendError(nil, "EXECABORT Transaction discarded because of: "+s.misconf())
		k.then = func(resp.Reply, shadow.Flight) resp.Reply { return refusal }
	case slices.ContainsFunc(tx.sent, func(k *call) bool { return k.access != noData && s.mustQueue(k.spec, k.frame) }):
		s.waitlist.gate(c)
		return false
	case tx.writes:
		if !s.startWrite(c, c.own) {
			return false
		}
		k.access = writesAny
		for _, queued := range tx.sent {
			if !queued.access.writes() {
				continue
			}
			if s.concernsWaiters(queued.spec, queued.frame) {
				s.shutGate(c)
			}
			s.args = resp.Split(queued.frame, s.args[:0])
			s.touch(queued, s.args)
			clear(s.args)
		}
	case c.watching:
		// An abort shows that a watched key was written.
		k.access = readsAny
	}
	// Even an EXEC that is refused ends the transaction.
	c.tx, c.watching = nil, false
	s.transmit(c, c.own, k)
	return true
}

// takeExecHeader starts on the reply to EXEC. Its elements are then taken as
// replies of their own, since messages can lie between them, and a SUBSCRIBE
// adds more of them than the header counts.
func (s *Server) takeExecHeader(l *link, p *pending, data []byte) int {
	n := bytes.IndexByte(data, '\n') + 1
	if n == 0 {
		return 0
	}
	header, tx := resp.Reply(data[:n]), p.exec
	if header.IsNull() || len(tx.sent) == 0 {
		s.answered(l, p, header)
		s.retire(l)
		return n
	}
	if header.Len() != len(tx.sent) {
		s.dropSession(fmt.Errorf("%w: EXEC ran %d commands where %d were queued", backend.ErrGone, header.Len(), len(tx.sent)))
		return n
	}
	tx.running = true
	need := p.seq
	if p.seq != 0 {
		s.shadow.Begin()
	}
	shown := len(tx.sent)
	for _, k := range tx.sent {
		if k.hidden {
			shown--
		}
		if p.seq == 0 && k.access != noData {
			need = max(need, s.seenBy(l, k, nil))
		}
	}
	if !p.mute {
		s.deliver(p.client, resp.AppendArray(nil, shown), need)
	}
	return n
}

func (s *Server) takeExecElement(l *link, p *pending, reply resp.Reply) {
	tx := p.exec
	element := pending{call: *tx.sent[tx.next], client: p.client, sentAt: p.sentAt, seq: p.seq}
	element.mute = p.mute && element.subscription == nil
	tx.next++
	s.answered(l, &element, reply)
	if tx.next < len(tx.sent) {
		return
	}
	if element.seq != 0 {
		s.shadow.End()
	}
	s.retire(l)
}
