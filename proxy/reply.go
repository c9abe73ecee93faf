package proxy

import (
	"errors"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

var errUnasked = errors.New("the backend sent a reply that nothing asked for")

// takeFrame handles the frame at the start of data, and returns its length, or
// 0 if it is not whole yet.
func (s *Server) takeFrame(l *link, data []byte) (int, error) {
	var p *pending
	if l.pending.len() > 0 {
		p = l.pending.front()
	}
	if p != nil && p.exec != nil && !p.exec.running && resp.Kind(data[0]) == resp.Array {
		return s.takeExecHeader(l, p, data), nil
	}
	if p != nil && p.tunnels && acceptsReplica(data) {
		s.openTunnel(l, data)
		return len(data), nil
	}
	n, err := l.scanner.Scan(data)
	if n == 0 {
		return 0, err
	}
	reply := resp.Reply(data[:n])
	if l.owner != nil && s.takeMessage(l.owner, p, reply) {
		return n, nil
	}
	switch {
	case p == nil && l.owner != nil:
		// Such as the error with which the backend turns a connection away.
		s.deliver(l.owner, reply, 0)
	case p == nil:
		return 0, errUnasked
	case p.exec != nil && p.exec.running:
		s.takeExecElement(l, p, reply)
	default:
		if p.access == writesKeys && p.seq > l.warmed {
			s.warm(l)
		}
		// Hooks may send on this link, which moves p and its frame.
		answered := *p
		answered.frame = l.frames.bytes()[:p.size]
		s.answered(l, &answered, reply)
		s.retire(l)
	}
	return n, nil
}

// warm readies the shadow for the next writes in flight on l.
func (s *Server) warm(l *link) {
	keys, frames := s.keys[:0], l.frames.bytes()
	for i, all := 0, l.pending.all(); i < len(all) && len(keys) < shadow.WarmBatch; i++ {
		p := &all[i]
		if p.access == writesKeys {
			keys, l.warmed = append(keys, resp.FirstArg(frames[:p.size])), p.seq
		}
		frames = frames[p.size:]
	}
	if s.keys = keys; len(keys) > 1 {
		s.shadow.Warm(l.db, keys)
	}
	clear(keys)
}

// answered mirrors a call and passes its reply on.
func (s *Server) answered(l *link, p *pending, reply resp.Reply) {
	flight := shadow.Flight{Sent: p.sentAt, Answered: s.wall + l.session.Offset().Most}
	need := p.seq
	switch p.access {
	case writesKeys:
		if p.hidden {
			break
		}
		s.args = resp.Split(p.frame, s.args[:0])
		// The commands of a transaction share their number.
		if !s.mirror(l.db, p.spec, s.args, reply, flight) && p.size > 0 {
			s.keys = p.spec.Keys(s.args, s.keys[:0])
			s.ledger.untouch(s.keys, p.seq, p.before)
			clear(s.keys)
		}
		clear(s.args)
	case readsKeys, readsAny:
		s.counts.Reads++
		need = max(need, s.seenBy(l, &p.call, reply))
	case noData, writesAny:
	}
	if len(reply) > largeFrame {
		p.client.window = narrowWindow
	} else if p.client.window < window {
		p.client.window++
	}
	if p.lua != (luaRun{}) {
		reply = s.takeTrace(p, reply, flight)
	}
	if p.then != nil {
		reply = p.then(reply, flight)
	}
	if p.mute {
		// A later reply, such as that to CLIENT REPLY ON, stands for this one too.
		reply = nil
	}
	s.deliver(p.client, reply, need)
}

// seenBy returns the latest write that a read on l could have seen.
func (s *Server) seenBy(l *link, k *call, reply resp.Reply) seq {
	// BUSY must not wait for the very script that causes it.
	if s.ledger.settled() || reply.HasCode("BUSY") {
		return 0
	}
	s.keys = s.keys[:0]
	if k.access == readsKeys {
		s.args = resp.Split(k.frame, s.args[:0])
		s.keys = k.spec.Keys(s.args, s.keys)
		clear(s.args)
	}
	defer clear(s.keys)
	if s.turn.holder == l {
		// The writes in flight were sent behind this read.
		return min(s.ledger.lastChange(s.keys), s.ledger.answered)
	}
	return s.ledger.seenBy(s.keys)
}

// retire ends the first call in flight on l.
func (s *Server) retire(l *link) {
	p := l.pending.pop()
	l.frames.discard(p.size)
	if p.seq != 0 {
		s.ledger.answer(p.seq)
		s.turn.answered()
	}
	c := p.client
	if c.inFlight--; c.inFlight == 0 {
		c.barrier = false
		if c.unnamed && c.own != nil {
			s.reintroduce(c)
		}
	}
	if c.stalled || c.ending {
		s.resume(c)
	}
}
