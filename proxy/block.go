package proxy

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// A command that waited in the backend would run at a moment that no reply
// reveals, so commands wait in the proxy instead (waitlist.go). This file knows
// their syntax, and how to run one without waiting:
//
//   - A pop is sent as it is, under its own ACL, once its link has the turn to
//     itself and the shadow shows that it will not wait.
//   - A stream read is sent without its BLOCK option.

// popPatience replaces a pop's timeout. It matters only if the shadow is wrong,
// as when the key has just expired, and then bounds how long the turn is held.
const popPatience = "0.002"

// blocking is a command that may have to wait.
type blocking struct {
	request // in the form that does not wait
	db      int
	keys    [][]byte
	wants   shadow.Type
	timeout time.Duration // 0 is none
	// timedOut gives the reply after the timeout, if that is not null.
	timedOut func() resp.Reply
	// after holds, for XREAD, the id that each key's stream must pass.
	after []shadow.StreamID
	group []byte
	// asking: it came behind ASKING, and so must each later try.
	asking bool
}

func (b *blocking) writes() bool { return b.spec.Name != "xread" }

func (s *Server) block(c *client, r request) bool {
	a := writesKeys
	if r.spec.Name == "xread" {
		a = readsKeys
	}
	isStream := strings.HasPrefix(r.spec.Name, "x")
	if c.tx != nil || (isStream && command.StreamOption(r.Args, "block") == 0) {
		// Redis never waits inside MULTI.
		return s.submit(c, r.as(a), r.Args)
	}
	if c.inFlight > 0 {
		return false
	}
	switch {
	case a == readsKeys && s.session.role.following:
		// The shadow of a replica is behind, or stale.
		k := r.changing(nil)
		k.access, k.waits = readsKeys, true
		return s.submit(c, k, nil)
	case s.busyRefusal() != "":
		return s.refuse(c, s.busyRefusal())
	case s.shadow.InDoubt() || s.mustQueue(r.spec, r.Frame):
		s.waitlist.gate(c)
		c.aboutToBlock = true
	case isStream:
		c.aboutToBlock = !s.readStreams(c, r)
	default:
		c.aboutToBlock = !s.pop(c, r)
	}
	return !c.aboutToBlock
}

func (s *Server) pop(c *client, r request) bool {
	b, wellFormed := parsePop(r)
	b.db, b.asking = c.login.DB, c.asking
	exists := func(key []byte) bool { return s.shadow.TypeOf(b.db, key) != shadow.None }
	refusable := s.logErr != nil || s.session.role.following || (s.session.InCluster() && crossSlots(r.spec.Keys(r.Args, nil)))
	if !wellFormed || !c.loggedIn || c.unsure || c.asking || refusable || slices.ContainsFunc(b.keys, exists) {
		return s.tryFirst(c, b)
	}
	// The backend has not seen the command, so its permission is asked for.
	// That does not hold up the client's place in the queue.
	p, login := s.park(c, b, 0), c.login
	if p == nil {
		return true
	}
	p.unchecked = true
	ask(s, func(on *session) (resp.Reply, error) { return on.refusal(login, b.Args, b.keys[0]) }, func(refusal resp.Reply) {
		p.unchecked = false
		// If the answer is not known, the pop itself will meet the ACL.
		if refusal != nil && !backend.Inconclusive(refusal) && c.parked == p && p.wokenBy == nil {
			// It is sent after all, for the backend to refuse it in its own words.
			p.barred = true
			s.startTry(p, 0)
		}
		s.conclude(p)
	})
	return true
}

// tryFirst runs b, and parks it if it finds nothing.
func (s *Server) tryFirst(c *client, b *blocking) bool {
	began := s.now
	k := b.call(b.request, func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if !reply.IsNull() {
			return reply
		}
		s.park(c, b, time.Duration(s.now-began)*time.Millisecond)
		return nil
	})
	return s.submit(c, k, b.Args)
}

func (b *blocking) call(r request, then hook) call {
	k := call{spec: r.spec, frame: r.Frame, access: readsKeys, barrier: true, then: then}
	if b.writes() {
		k.access, k.private = writesKeys, b.wants != shadow.Stream
	}
	return k
}

func withArgs(spec *command.Spec, args [][]byte) request {
	frame := resp.AppendCommand(nil, args...)
	return request{resp.Request{Frame: frame, Args: resp.Split(frame, nil)}, spec}
}

// parsePop also returns a command that is not well formed, in a form for which
// the backend gives the same error and cannot wait.
func parsePop(r request) (b *blocking, wellFormed bool) {
	args, name := slices.Clone(r.Args), r.spec.Name
	b = &blocking{wants: shadow.List}
	ends := [2]string{"left", "right"}
	if strings.HasPrefix(name, "bz") {
		b.wants, ends = shadow.ZSet, [2]string{"min", "max"}
	}
	isEnd := func(arg []byte) bool { return resp.Is(arg, ends[0]) || resp.Is(arg, ends[1]) }
	timeoutAt := len(args) - 1
	if strings.HasSuffix(name, "mpop") {
		timeoutAt = 1
	}
	var standIn string
	b.timeout, standIn = parseSeconds(args[timeoutAt])
	args[timeoutAt] = []byte(standIn)
	b.request = withArgs(r.spec, args)
	b.keys = r.spec.Keys(b.Args, nil)

	wellFormed = standIn == popPatience
	switch name {
	case "brpoplpush":
		b.keys = b.keys[:1]
	case "blmove":
		b.keys = b.keys[:1]
		wellFormed = wellFormed && isEnd(args[3]) && isEnd(args[4])
	case "blmpop", "bzmpop":
		options := args[3+len(b.keys):]
		wellFormed = wellFormed && len(b.keys) > 0 && len(options) > 0 && isEnd(options[0]) && isCountOrNothing(options[1:])
	}
	return b, wellFormed
}

func isCountOrNothing(options [][]byte) bool {
	if len(options) != 2 {
		return len(options) == 0
	}
	n, ok := resp.ParseInt(options[1])
	return resp.Is(options[0], "count") && ok && n > 0
}

// parseSeconds reads a pop's timeout, and returns what to send in its place.
func parseSeconds(arg []byte) (timeout time.Duration, standIn string) {
	seconds, ok := resp.ParseFloat(arg)
	switch ms := math.Ceil(seconds * 1000); {
	case !ok:
		return 0, "not-a-number"
	case ms < 0:
		return 0, "-1"
	case ms >= math.MaxInt64-float64(time.Now().UnixMilli()):
		return 0, "1e30"
	default:
		return milliseconds(int64(ms)), popPatience
	}
}

func milliseconds(ms int64) time.Duration {
	return time.Duration(min(ms, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
}

// from narrows a pop to the key that woke it, as Redis 7.0 does. Later servers
// run the whole command again.
func (b *blocking) from(key []byte) request {
	switch last := len(b.Args) - 1; b.spec.Name {
	case "blpop", "brpop", "bzpopmin", "bzpopmax":
		return withArgs(b.spec, [][]byte{b.Args[0], key, b.Args[last]})
	case "blmpop", "bzmpop":
		return withArgs(b.spec, append([][]byte{b.Args[0], b.Args[1], []byte("1"), key}, b.Args[3+len(b.keys):]...))
	}
	return b.request
}

func (s *Server) readStreams(c *client, r request) bool {
	b := &blocking{db: c.login.DB, wants: shadow.Stream, asking: c.asking}
	args := slices.Clone(r.Args)
	for at := command.StreamOption(args, "block"); at > 0; at = command.StreamOption(args, "block") {
		ms, ok := resp.ParseInt(args[at+1])
		if !ok || ms < 0 {
			return s.submit(c, r.private(), nil)
		}
		if len(args) == len(r.Args) {
			b.timeout = milliseconds(ms)
		}
		args = slices.Delete(args, at, at+2)
	}
	keys := r.spec.Keys(args, nil)
	if len(keys) == 0 {
		return s.submit(c, r.private(), nil)
	}
	if r.spec.Name == "xread" {
		for i, key := range keys {
			id := &args[len(args)-len(keys)+i]
			last, _ := s.shadow.LastStreamID(b.db, key)
			after, explicit := shadow.ParseStreamID(*id)
			if !explicit {
				if s.shadow.TypeOf(b.db, key) == shadow.Opaque {
					return s.unsupported(c, r, "it cannot decode this value, so give an explicit id")
				}
				after = last
			}
			// "$" means the last id now, not the one at the next try.
			if string(*id) == "$" {
				*id = []byte(last.String())
			}
			b.after = append(b.after, after)
		}
	}
	b.request = withArgs(r.spec, args)
	b.keys = r.spec.Keys(b.Args, nil)
	if at := command.StreamOption(b.Args, "group"); at > 0 {
		b.group = b.Args[at+1]
	}
	return s.tryFirst(c, b)
}

// servable reports whether b would get an answer from its i-th key.
func (s *Server) servable(b *blocking, i int) bool {
	key := b.keys[i]
	switch held := s.shadow.TypeOf(b.db, key); {
	case held == shadow.Opaque:
		return b.wants == shadow.Stream
	case b.wants != shadow.Stream:
		return held == b.wants
	case b.group != nil:
		// A reader whose stream or group is gone gets its error.
		behind, exists := s.shadow.GroupIsBehind(b.db, key, b.group)
		return behind || !exists
	}
	last, exists := s.shadow.LastStreamID(b.db, key)
	return exists && i < len(b.after) && b.after[i].Compare(last) < 0
}
