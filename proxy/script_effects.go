package proxy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// mirrorTrace tells the shadow, as one transaction, what a script did that began in db.
func (s *Server) mirrorTrace(db int, trace []byte, flight shadow.Flight) {
	s.shadow.Begin()
	defer s.shadow.End()
	err := s.scripts.reader.Read(trace, s.session.Dialect(), func(ran *script.Call) {
		switch spec := command.Lookup(ran.Args); {
		case spec == nil:
			s.mirrorUnknown(db, ran)
		case !script.Matters(spec), !spec.Accepts(len(ran.Args)):
		case spec.Name != "select":
			s.mirrorCall(db, spec, ran, flight)
		case !ran.Reply.IsError():
			n, _ := resp.ParseInt(ran.Args[1])
			db = int(n)
		}
	})
	if err != nil {
		s.adoptAgain(err.Error())
	}
}

// mirrorCall makes the same choices as write does for a client's own command.
func (s *Server) mirrorCall(db int, spec *command.Spec, ran *script.Call, flight shadow.Flight) {
	// Not in the server's scratch space, which the calls below reuse.
	keys := spec.Keys(ran.Args, s.scripts.keys[:0])
	s.scripts.keys = keys
	defer clear(keys)
	switch spec.Name {
	case "sort", "georadius", "georadiusbymember":
		if len(keys) == 2 && !ran.Reply.IsError() {
			s.rereadForScript(db, keys[1:])
		}
		return
	case "migrate":
		s.rereadForScript(db, keys)
		return
	}
	if ran.Inexact {
		s.observe(db, spec, ran.Args, ran.Reply)
		s.rereadForScript(db, keys)
		return
	}
	s.ledger.reveal(keys)
	s.mirror(db, spec, ran.Args, ran.Reply, flight)
	if len(ran.Length) > 0 {
		s.shadow.Measure(db, ran.Args[1], ran.Length)
	}
}

func (s *Server) rereadForScript(db int, keys [][]byte) {
	s.counts.Writes[shadow.Doubted]++
	s.ledger.reveal(keys)
	for _, key := range keys {
		s.doubt(db, key, shadow.Unmirrored)
	}
}

// mirrorUnknown handles a command that the table lacks. It has run already, and
// the calls behind it cannot wait for the backend to name its keys, so every
// argument is doubted as one. The backend then says whether that was enough.
func (s *Server) mirrorUnknown(db int, ran *script.Call) {
	if ran.Reply.IsError() && neverRan(ran.Reply) {
		return
	}
	name := strings.ToLower(string(ran.Args[0]))
	writes, learnt := s.session.scriptCalls[name]
	if learnt && !writes {
		return
	}
	s.rereadForScript(db, ran.Args[1:])
	if learnt {
		return
	}
	args := cloneAll(ran.Args)
	s.shadow.Begin()
	ask(s, func(b *session) (backend.CommandInfo, error) {
		info, err := b.Describe(b.ctx, args)
		if err == nil && reachesBeyondKeys(info) {
			err = fmt.Errorf("%w: a script ran %q, whose effect cannot be read back from keys", backend.ErrGone, shortened(args[0]))
		}
		return info, err
	}, func(info backend.CommandInfo) {
		s.shadow.End()
		if s.session.scriptCalls == nil {
			s.session.scriptCalls = map[string]bool{}
		}
		if !info.Malformed && !strings.Contains(info.Name, "|") && info.Name != "" {
			s.session.scriptCalls[name] = info.Writes
		}
	})
}

func neverRan(refusal resp.Reply) bool {
	return slices.ContainsFunc([]string{
		"ERR Unknown Redis command called from script", "ERR Unknown command called from script", "ERR Wrong number of args calling",
		"ERR This Redis command is not allowed from script",
	}, func(start string) bool { return strings.HasPrefix(refusal.Text(), start) })
}

func reachesBeyondKeys(info backend.CommandInfo) bool {
	switch info.Name {
	case "select", "move", "copy":
		return true
	}
	return info.Failure != nil || (info.Writes && !info.Malformed && len(info.Keys) == 0)
}

// untraced passes on the reply of a script that gave no trace.
func (s *Server) untraced(reply resp.Reply, mayHaveWritten bool) resp.Reply {
	if mayHaveWritten {
		s.adoptAgain("a script gave no trace of its writes, as when its library was loaded past the proxy")
	}
	return reply
}

// adoptAgain is for a hook that cannot tell what the backend did. The session
// cannot end within a hook. Until it does, a transaction that is never closed
// keeps all from here on out of the log, and so unacknowledged.
func (s *Server) adoptAgain(why string) {
	if s.leftToStream(nil) {
		return
	}
	s.shadow.Begin()
	s.ledger.reveal(nil)
	ask(s, func(*session) (struct{}, error) { return struct{}{}, fmt.Errorf("%w: %s", backend.ErrGone, why) }, nil)
}
