package proxy

import (
	"strconv"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
)

// wait is WAIT. The backend counts from a connection's own last write, so after
// writes through a lane it would answer too soon. The proxy then compares the
// replicas' offsets itself, and keeps the client off lanes from now on.
func (s *Server) wait(c *client, r request) bool {
	wanted, ok := resp.ParseInt(r.Args[1])
	ms, valid := resp.ParseInt(r.Args[2])
	if !c.wroteOnLane || !ok || !valid || ms < 0 {
		k := r.changing(onSuccess(func() { c.pinned = true }))
		k.waits = true
		return s.submit(c, k, nil)
	}
	if c.tx != nil {
		return s.submit(c, r.changing(rewriting(func(resp.Reply) resp.Reply { return resp.AppendInt(nil, 0) })), nil)
	}
	if c.inFlight > 0 {
		return false
	}
	c.pinned = true
	var target, reached int64
	p := s.park(c, &blocking{timeout: milliseconds(ms), timedOut: func() resp.Reply { return resp.AppendInt(nil, reached) }}, 0)
	if p == nil {
		return true
	}
	// This one meets the ACL, and has the backend ask its replicas for their offsets now.
	p.unchecked = true
	s.transmit(c, c.own, call{frame: resp.AppendCommand(nil, "WAIT", "2147483647", "1"), then: func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if p.unchecked = false; reply.IsError() {
			p.verdict = resp.AppendError(nil, reply.Text())
		}
		s.conclude(p)
		return nil
	}})
	s.poll(p, func(again func()) {
		ask(s, func(b *session) (resp.Reply, error) { return b.Query(b.ctx, "INFO", "replication") }, func(info resp.Reply) {
			if !info.IsError() {
				master, replicas := replicationOffsets(info.Text())
				if target == 0 {
					target = master
				}
				reached = 0
				for _, offset := range replicas {
					if offset >= target {
						reached++
					}
				}
				if reached >= wanted {
					c.wroteOnLane = c.wroteOnLane && reached < int64(len(replicas))
					s.interrupt(p, p.timedOut())
				}
			}
			again()
		})
	})
	return true
}

// replicationOffsets reads the master's offset, and what its online replicas have acknowledged.
func replicationOffsets(info string) (master int64, replicas []int64) {
	for line := range strings.FieldsSeq(info) {
		if value, ok := strings.CutPrefix(line, "master_repl_offset:"); ok {
			master, _ = strconv.ParseInt(value, 10, 64)
		} else if _, rest, ok := strings.Cut(line, ",state=online,offset="); ok && !backend.IsFollower(line) {
			value, _, _ := strings.Cut(rest, ",")
			offset, _ := strconv.ParseInt(value, 10, 64)
			replicas = append(replicas, offset)
		}
	}
	return master, replicas
}

// poll calls look for as long as p is parked, less often as time passes.
func (s *Server) poll(p *parked, look func(again func())) {
	began := time.Now()
	var again func()
	again = func() {
		time.AfterFunc(min(time.Millisecond+time.Since(began)/20, tickPeriod), func() {
			s.post(func() {
				if p.client.parked == p {
					look(again)
				}
			})
		})
	}
	look(again)
}

// waitAOF is WAITAOF. The local count is the proxy's log; the replicas' is the backend's.
func (s *Server) waitAOF(c *client, r request) bool {
	local, okLocal := resp.ParseInt(r.Args[1])
	wanted, okWanted := resp.ParseInt(r.Args[2])
	ms, okTimeout := resp.ParseInt(r.Args[3])
	if !okLocal || !okWanted || !okTimeout || local&^1 != 0 || wanted < 0 || ms < 0 {
		if s.session.isRedis70() {
			return s.refuse(c, "ERR value is not an integer or out of range")
		}
		k := r.changing(nil)
		k.waits = true
		return s.submit(c, k, nil)
	}
	if c.inFlight > 0 {
		return false
	}

	// The position is known once the client's last write is in the log.
	last := c.lastWrite
	var target *persist.Position
	var replicas int64
	synced := func() int64 {
		if s.commit(); target == nil && s.ledger.logged >= last {
			target = new(s.appended)
		}
		if last == 0 || (target != nil && s.log.Status().Synced >= *target) {
			return 1
		}
		return 0
	}
	counts := func() resp.Reply { return resp.AppendInt(resp.AppendInt(resp.AppendArray(nil, 2), synced()), replicas) }
	began := time.Now()
	await := func() {
		if p := s.park(c, &blocking{timeout: milliseconds(ms), timedOut: counts}, time.Since(began)); p != nil {
			s.poll(p, func(again func()) {
				if synced() >= local && replicas >= wanted {
					s.interrupt(p, counts())
				}
				again()
			})
		}
	}

	// Redis 7.0 has no WAITAOF, so WAIT stands in for it before the ACL.
	standIn := withArgs(nil, [][]byte{r.Args[0], []byte("0"), r.Args[2], r.Args[3]})
	if s.session.isRedis70() {
		standIn = withArgs(nil, [][]byte{[]byte("WAIT"), []byte("0"), []byte("0")})
	}
	switch {
	case c.tx != nil:
		return s.answerIfAllowed(c, standIn, func() resp.Reply {
			last = c.lastWrite
			return counts()
		})
	case s.session.isRedis70() || wanted == 0:
		s.authorize(c, standIn, await)
		return true
	}
	if c.pinned = true; c.wroteOnLane {
		// This moves the link's own offset past those writes, and nobody listens to it.
		s.transmit(c, c.own, call{
			frame: resp.AppendCommand(nil, "SPUBLISH", s.session.Name("wait"), ""), mute: true,
			then: onSuccess(func() { c.wroteOnLane = false }),
		})
	}
	k := standIn.changing(rewriting(func(reply resp.Reply) resp.Reply {
		if !c.wroteOnLane {
			replicas, _ = reply.At(1).Int()
		}
		await()
		return nil
	}))
	k.waits = true
	return s.submit(c, k, nil)
}

// waitsInBackend reports whether all that the client has in flight may never be answered.
func (c *client) waitsInBackend() bool {
	return c.own != nil && c.own.pending.len() == 1 && c.own.pending.front().waits
}

// dropDeserters closes the links on which the backend waits for a client that has left.
func (s *Server) dropDeserters() {
	for c := range s.clients {
		if (c.inputEnded || c.shut) && c.waitsInBackend() && s.now-c.own.lastSent > tickPeriod.Milliseconds() {
			s.closeLink(c.own)
			c.inFlight = 0
			s.end(c)
			s.resume(c)
		}
	}
}
