package proxy

import (
	"bytes"
	"strings"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// hugeFrame is the least that a backend's proto-max-bulk-len or query buffer
// can be set to. A larger command may get its link closed, so it stays out of lanes.
const hugeFrame = 1 << 20

const (
	errNoAuth  = "NOAUTH Authentication required."
	errLoading = "LOADING Redis is loading the dataset in memory"
)

// request is a client's command. Its memory lasts until dispatch returns.
type request struct {
	resp.Request
	spec *command.Spec // nil if the backend has no such command
}

func (r request) clone() request {
	frame := bytes.Clone(r.Frame)
	return request{resp.Request{Frame: frame, Args: resp.Split(frame, nil)}, r.spec}
}

// as is the call that sends r unchanged.
func (r request) as(a access) call { return call{spec: r.spec, frame: r.Frame, access: a} }

// private is the call that sends r on the client's own link.
func (r request) private() call { return call{spec: r.spec, frame: r.Frame, private: true} }

// changing is the call for a command that changes what the next one means.
func (r request) changing(then hook) call {
	return call{spec: r.spec, frame: r.Frame, private: true, barrier: true, then: then}
}

// dispatch starts a command. Like every handler it returns false if the command
// must wait; it then has done nothing, and gets the same command again later.
func (s *Server) dispatch(c *client, parsed resp.Request) bool {
	r := request{parsed, command.Lookup(parsed.Args)}
	c.mute, c.aboutToBlock = c.replyOff || c.skipNext, false
	var taken bool
	switch {
	case r.spec == nil && (resp.Is(r.Args[0], "post") || resp.Is(r.Args[0], "host:")):
		s.logger.Warn().Str("client", c.addr).Msg("closing a client that sent an HTTP request")
		s.kill(c)
		taken = true
	case s.session == nil:
		taken = s.withoutBackend(c, r)
	case s.shadow == nil && !worksWhileLoading(r.spec):
		taken = s.refuse(c, errLoading)
	case r.spec == nil:
		taken = s.unknown(c, r)
	default:
		taken = s.route(c, r)
	}
	if taken {
		c.skipNext, c.asking, c.lastCommand = false, false, r.spec
	}
	return taken
}

func (s *Server) route(c *client, r request) bool {
	if c.tx != nil {
		if taken, handled := s.inTransaction(c, r); handled {
			return taken
		}
	}
	switch r.spec.Route {
	case command.Neutral:
		if r.spec.Name == "pubsub|numpat" {
			return s.numPat(c, r)
		}
		return s.submit(c, r.as(noData), nil)
	case command.Read:
		return s.read(c, r)
	case command.Write:
		return s.write(c, r)
	case command.Block, command.Script, command.Private:
	}
	switch {
	case !r.spec.Accepts(len(r.Args)), s.session.renamedAway[r.spec] && resp.Is(r.Args[0], r.spec.Name):
		return s.submit(c, r.private(), nil)
	case r.spec.Route == command.Private:
		return s.private(c, r)
	case c.onlySubscribes():
		return s.refuseWhileSubscribed(c, r)
	case r.spec.Route == command.Block:
		return s.block(c, r)
	default:
		return s.script(c, r)
	}
}

func (s *Server) read(c *client, r request) bool {
	switch r.spec.Name {
	case "sort_ro":
		return s.submit(c, r.as(readsAny), nil)
	case "function|list", "function|dump":
		return s.script(c, r)
	}
	return s.submit(c, r.as(readsKeys), nil)
}

func (s *Server) write(c *client, r request) bool {
	switch r.spec.Name {
	case "sort", "georadius", "georadiusbymember":
		if keys := r.spec.Keys(r.Args, nil); len(keys) == 2 {
			return s.submitRereading(c, r, keys[1:], false)
		}
		// Without STORE they only read, and SORT's patterns reach any key.
		return s.submit(c, r.as(readsAny), nil)
	case "xadd":
		if c.tx != nil && trimsApproximately(r.spec, r.Args) {
			return s.queueTrim(c, r)
		}
	case "migrate":
		// It can fail halfway.
		return s.submitRereading(c, r, r.spec.Keys(r.Args, nil), true)
	case "function|load", "function|delete", "function|flush", "function|restore":
		return s.script(c, r)
	}
	return s.submit(c, r.as(writesKeys), r.Args)
}

// submit sends k, if the client's earlier commands and the turn allow it now.
// args are needed for writesKeys.
func (s *Server) submit(c *client, k call, args [][]byte) bool {
	if k.access.writes() && s.logErr != nil {
		return s.refuse(c, s.misconf())
	}
	if k.access.writes() && s.session.role.writable && k.spec != pfcount {
		return s.refuse(c, "READONLY aofproxy refuses writes to a replica, since it could not log them in order with the master's")
	}
	k.mute = k.mute || (c.mute && k.subscription == nil)
	if c.tx != nil {
		s.enqueue(c, k)
		return true
	}
	if busy := s.busyRefusal(); busy != "" && k.access.writes() {
		return s.refuse(c, busy)
	}
	if k.access != noData && s.mustQueue(k.spec, k.frame) {
		s.waitlist.gate(c)
		return false
	}
	if c.lastWrite > s.ledger.answered && k.access != noData && s.concernsWaiters(k.spec, k.frame) {
		// That write may be a script which fills a key that it did not declare.
		return false
	}
	if !s.launch(c, k, args) {
		return false
	}
	if k.access.writes() && s.concernsWaiters(k.spec, k.frame) {
		s.shutGate(c)
	}
	return true
}

// launch is the part of submit that also serves a command which has been waiting.
func (s *Server) launch(c *client, k call, args [][]byte) bool {
	if len(k.frame) > hugeFrame {
		k.private, k.barrier = true, true
	}
	l := s.linkFor(c, &k)
	if c.inFlight > 0 && c.via != l {
		return false
	}
	if k.access.writes() {
		if !s.startWrite(c, l) {
			return false
		}
		s.touch(&k, args)
	}
	if k.asking {
		s.transmit(c, l, call{frame: askingFrame, mute: true})
	}
	s.transmit(c, l, k)
	if k.access == writesKeys && trimsApproximately(k.spec, args) {
		s.ledger.next()
		s.ledger.touch(args[1:2])
		if c.asking {
			s.transmit(c, l, call{frame: askingFrame, mute: true})
		}
		s.transmit(c, l, s.measuring(l, args[1]))
	}
	return true
}

// startWrite numbers a write on l, or else queues c for the turn.
func (s *Server) startWrite(c *client, l *link) bool {
	if !s.admitsWrites() || !s.turn.admits(l) || s.slowScript() != 0 {
		s.turn.wait(l, c)
		return false
	}
	s.ledger.next()
	return true
}

func (s *Server) touch(k *call, args [][]byte) {
	if k.spec != nil && k.spec.Route == command.Script {
		s.ledger.lastScript = s.ledger.sent
		return
	}
	s.keys = s.keys[:0]
	if k.access == writesKeys {
		s.keys = k.spec.Keys(args, s.keys)
	}
	k.before = s.ledger.touch(s.keys)
	clear(s.keys)
}

func (s *Server) misconf() string {
	return "MISCONF Errors writing to the AOF file: " + s.logErr.Error()
}

// answer gives a reply of the proxy's own, behind those that are still due.
func (s *Server) answer(c *client, reply []byte) bool {
	if c.inFlight > 0 {
		return false
	}
	if !c.mute {
		s.deliver(c, reply, 0)
	}
	return true
}

// refuse answers with an error instead of running a command. A client that has
// not logged in learns only that.
func (s *Server) refuse(c *client, message string) bool {
	if !s.trusts(c) {
		message = errNoAuth
	}
	return s.reject(c, resp.AppendError(nil, message))
}

// reject is refuse for a ready frame. As in Redis, it dooms an open transaction.
func (s *Server) reject(c *client, refusal resp.Reply) bool {
	if c.tx == nil {
		return s.answer(c, refusal)
	}
	s.doom(c, call{mute: c.mute, then: func(resp.Reply, shadow.Flight) resp.Reply { return refusal }})
	return true
}

// unsupported refuses what would break the log or the connection.
func (s *Server) unsupported(c *client, r request, why string) bool {
	name := strings.ToUpper(strings.ReplaceAll(r.spec.Name, "|", " "))
	return s.refuse(c, "ERR aofproxy refuses "+name+": "+why)
}

// worksWhileLoading lists what shows and changes no data.
func worksWhileLoading(spec *command.Spec) bool {
	if spec == nil {
		return false
	}
	name, _, _ := strings.Cut(spec.Name, "|")
	switch name {
	case "auth", "hello", "select", "reset", "quit", "client", "acl", "config", "info", "command", "time", "echo",
		"multi", "exec", "discard", "watch", "unwatch", "slowlog", "latency", "lastsave", "shutdown", "role", "monitor", "publish", "pubsub",
		"subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe",
		"replicaof", "slaveof", "replconf", "asking", "readonly", "readwrite":
		return true
	}
	return mendsCluster(spec)
}

// withoutBackend answers while no backend can be reached.
func (s *Server) withoutBackend(c *client, r request) bool {
	name := ""
	if r.spec != nil {
		name = r.spec.Name
	}
	switch name {
	case "quit":
		return s.quit(c)
	case "info":
		if s.trusts(c) && (c.greeted || !s.protects(c)) {
			return s.answer(c, s.infoAlone(c))
		}
	case "auth", "hello", "select", "reset", "multi", "watch", "readonly", "readwrite":
		// What was pipelined behind these must not run without them, once the backend is back.
		defer s.end(c)
	}
	return s.answer(c, resp.AppendError(nil, errLoading))
}
