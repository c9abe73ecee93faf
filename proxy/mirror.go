package proxy

import (
	"bytes"
	"slices"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// pfcount is the one write that a replica runs. It only stores the count.
var pfcount = command.ByName("pfcount")

// mirror tells the shadow of an executed write: a client's own, or a script's.
// It reports whether that may have changed data.
func (s *Server) mirror(db int, spec *command.Spec, args [][]byte, reply resp.Reply, flight shadow.Flight) (changed bool) {
	if s.session.role.following && (spec == pfcount || s.leftToStream(reply)) {
		s.counts.Writes[shadow.Clean]++
		return true
	}
	s.observe(db, spec, args, reply)
	outcome := s.shadow.Apply(db, spec, args, reply, flight)
	// The source deletes the key on our word, however old it is, so a power loss must not take it.
	s.syncNext = s.syncNext || (spec == restoreAsking && outcome != shadow.Clean)
	s.counts.Writes[outcome]++
	if outcome != shadow.Clean && s.waitlist.count > 0 {
		s.keys = spec.Keys(args, s.keys[:0])
		s.waitlist.changed(s.keys)
		clear(s.keys)
	}
	return outcome != shadow.Clean
}

// submitRereading sends a write whose effect is learnt by reading keys again.
func (s *Server) submitRereading(c *client, r request, keys [][]byte, evenIfFailed bool) bool {
	k := r.as(writesAny)
	k.private = true
	keys = cloneAll(keys)
	k.then = func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if reply.IsError() && (!evenIfFailed || reply.HasCode("NOAUTH") || reply.HasCode("NOPERM") || reply.HasCode("READONLY") || backend.Redirected(reply)) {
			s.counts.Writes[shadow.Clean]++
			return reply
		}
		s.counts.Writes[shadow.Doubted]++
		for _, key := range keys {
			s.doubt(c.login.DB, key, shadow.Unmirrored)
		}
		return reply
	}
	return s.submit(c, k, nil)
}

func cloneAll(items [][]byte) [][]byte {
	clones := make([][]byte, len(items))
	for i, item := range items {
		clones[i] = bytes.Clone(item)
	}
	return clones
}

// trimsApproximately may say yes to an XADD that does not, which costs an XLEN.
func trimsApproximately(spec *command.Spec, args [][]byte) bool {
	const lastOption = 8
	return spec != nil && spec.Name == "xadd" && len(args) > 2 &&
		slices.ContainsFunc(args[2:min(len(args), lastOption)], func(arg []byte) bool { return resp.Is(arg, "~") })
}

// measuring is the XLEN that goes right behind a write which trims by the
// backend's layout of nodes, which the shadow cannot know. It counts as a write,
// so that the link keeps the turn until the shadow has the length.
func (s *Server) measuring(l *link, key []byte) call {
	key = bytes.Clone(key)
	return call{
		spec: command.ByName("xlen"), frame: resp.AppendCommand(nil, []byte("XLEN"), key), access: writesKeys,
		mute: true, hidden: true,
		then: func(reply resp.Reply, _ shadow.Flight) resp.Reply {
			s.shadow.Measure(l.db, key, reply)
			return nil
		},
	}
}

// measurePermit says whether a client may run XLEN on a key.
type measurePermit struct {
	key     string
	allowed bool
	until   int64
}

// queueTrim queues such a write in a transaction. A denied XLEN would abort that,
// so it is asked about first. Without it the stream is read again.
func (s *Server) queueTrim(c *client, r request) bool {
	const validity = 1000
	key, permit := r.Args[1], &c.measurePermit
	if permit.key != string(key) || s.now > permit.until {
		login, args := c.login, [][]byte{[]byte("XLEN"), bytes.Clone(key)}
		askFor(s, c, func(b *session) (resp.Reply, error) { return b.Refusal(b.ctx, login, args) }, func(refusal resp.Reply) {
			*permit = measurePermit{string(args[1]), refusal == nil && !c.unsure, s.now + validity}
		})
		return false
	}
	queued := len(c.tx.sent)
	taken := s.submit(c, r.as(writesKeys), r.Args)
	if len(c.tx.sent) > queued && permit.allowed {
		s.enqueue(c, s.measuring(c.own, key))
	}
	return taken
}
