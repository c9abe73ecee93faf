package proxy

import (
	"fmt"

	"github.com/panjf2000/gnet/v2"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// closed handles a link that the backend closed: by dying, or by CLIENT KILL,
// its idle timeout or the deletion of a user.
func (l *link) closed(s *Server, _ gnet.Conn) {
	l.forget()
	lost, known := l.lostKeys()
	for _, p := range l.pending.all() {
		p.client.inFlight--
		s.end(p.client)
		s.resume(p.client)
	}
	owner := l.owner
	if owner != nil {
		owner.busy++
	}
	wrote := s.turn.holder == l
	if wrote && !known {
		s.dropSession(fmt.Errorf("%w: a connection closed with writes in flight", backend.ErrGone))
		return
	}
	// With writes in flight the link keeps the turn until we know what happened.
	ask(s, func(b *session) (struct{}, error) {
		if wrote {
			if err := b.Kill(b.ctx, l.id); err != nil {
				return struct{}{}, err
			}
		}
		return struct{}{}, b.Verify(b.ctx)
	}, func(struct{}) {
		if owner != nil {
			owner.busy--
			s.end(owner)
			s.resume(owner)
		}
		if wrote {
			for _, key := range lost {
				s.doubt(l.db, key, shadow.LostReply)
			}
			s.ledger.answer(s.ledger.sent)
			s.turn.holder, s.turn.writes = nil, 0
		}
	})
}

// lostKeys returns the keys of the writes in flight, if they are all known and
// in the link's database.
func (l *link) lostKeys() (keys [][]byte, known bool) {
	add := func(k *call, frame []byte) bool {
		if !k.access.writes() {
			return k.spec != command.ByName("select")
		}
		if k.access == writesAny || k.spec.Name == "move" || k.spec.Name == "copy" {
			return false
		}
		before := len(keys)
		keys = k.spec.Keys(resp.Split(frame, nil), keys)
		return len(keys) > before
	}
	frames := l.frames.bytes()
	for _, p := range l.pending.all() {
		switch {
		case p.exec == nil:
			if !add(&p.call, frames[:p.size]) {
				return nil, false
			}
		case p.exec.running:
			return nil, false
		default:
			for _, k := range p.exec.sent {
				if !add(k, k.frame) {
					return nil, false
				}
			}
		}
		frames = frames[p.size:]
	}
	return keys, true
}
