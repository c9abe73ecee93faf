package proxy

import "github.com/aofproxy/aofproxy/internal/resp"

// busyWatch lets writes get BUSY. A slow script holds the turn, so they cannot
// reach the backend to hear it there.
type busyWatch struct {
	asking  bool
	refusal string
	// during is the write that was running when the backend gave the refusal.
	during seq
}

// slowScript returns the number of a script that has been running for a while,
// or 0. Writes do not queue behind it, where BUSY could not reach them.
func (s *Server) slowScript() seq {
	l := s.turn.holder
	if l == nil || l.conn == nil || l.pending.len() == 0 || s.ledger.lastScript <= s.ledger.answered {
		return 0
	}
	if p := l.pending.front(); s.now-p.sent > laneStall {
		return s.ledger.answered + 1
	}
	return 0
}

// watchSlowScript asks the backend, which answers once the script ends or has
// outlasted busy-reply-threshold.
func (s *Server) watchSlowScript() {
	during := s.slowScript()
	if during == 0 || s.session.busy.asking || s.busyRefusal() != "" {
		return
	}
	s.session.busy.asking = true
	ask(s, func(b *session) (resp.Reply, error) {
		reply, err := b.Query(b.ctx, "PING", b.Name("busy"))
		return reply, b.unlessRefusal(err)
	}, func(reply resp.Reply) {
		s.session.busy = busyWatch{}
		if !reply.HasCode("BUSY") || s.ledger.answered >= during {
			return
		}
		s.session.busy = busyWatch{refusal: reply.Text(), during: during}
		holder, writes := s.turn.holder, s.turn.writes
		s.turn.reset(s.resume)
		s.turn.holder, s.turn.writes = holder, writes
	})
}

// busyRefusal returns the backend's BUSY error, while the script that caused it runs.
func (s *Server) busyRefusal() string {
	if s.ledger.answered >= s.session.busy.during {
		return ""
	}
	return s.session.busy.refusal
}
