package proxy

import (
	"bytes"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// scripting is the state for scripts that outlasts a session.
type scripting struct {
	cache  scriptCache
	reader script.Reader
	// Scratch space.
	frame []byte
	keys  [][]byte
}

// script routes what runs, stores or shows Lua. The backend gets the command
// that the client sent, and so applies the same ACL, but only ever wrapped code.
func (s *Server) script(c *client, r request) bool {
	if !r.spec.Accepts(len(r.Args)) {
		return s.submit(c, r.private(), nil)
	}
	s.scripts.cache.follow(s.session.RunID())
	switch r.spec.Name {
	case "eval", "eval_ro":
		return s.eval(c, r)
	case "evalsha", "evalsha_ro":
		return s.evalSHA(c, r)
	case "script|load":
		return s.loadScript(c, r)
	case "script|exists":
		return s.submit(c, s.withBackendSHAs(r), nil)
	case "script|show":
		k := s.withBackendSHAs(r)
		k.then = rewriting(func(code resp.Reply) resp.Reply { return resp.AppendBulk(nil, script.Unwrap(code.Bytes())) })
		return s.submit(c, k, nil)
	case "script|flush":
		k := r.as(noData)
		k.then = onSuccess(s.scripts.cache.flush)
		return s.submit(c, k, nil)
	default:
		return s.function(c, r)
	}
}

// replacing is the call that sends r with one other argument. Its frame lasts
// until the next such call is made.
func (s *Server) replacing(r request, at int, with []byte, a access) call {
	frame := resp.AppendArray(s.scripts.frame[:0], len(r.Args))
	for i, arg := range r.Args {
		if i == at {
			arg = with
		}
		frame = resp.AppendBulk(frame, arg)
	}
	if cap(frame) <= largeFrame {
		s.scripts.frame = frame
	}
	return call{spec: r.spec, frame: frame, access: a}
}

func (s *Server) eval(c *client, r request) bool {
	known, wrapped := s.scripts.cache.wrap(r.Args[1])
	k := s.replacing(r, 1, wrapped, accessOf(r, known.readOnly))
	return s.submitRun(c, k, known, !s.session.Dialect().EvictsScripts)
}

func (s *Server) evalSHA(c *client, r request) bool {
	known := s.scripts.cache.find(r.Args[1])
	switch {
	case len(r.Args[1]) != len(noSuchSHA):
		// It names no script, which the backend says before it looks any further.
		return s.submit(c, r.as(noData), nil)
	case known == nil:
		return s.submit(c, s.replacing(r, 1, noSuchSHA, noData), nil)
	}
	return s.submitRun(c, s.replacing(r, 1, known.wrappedSHA[:], accessOf(r, known.readOnly)), known, false)
}

// luaRun is what a call runs: a script, or else a function.
type luaRun struct {
	script *knownScript
	// stays: the backend keeps the script once it has run.
	stays    bool
	function bool
}

func (s *Server) submitRun(c *client, k call, known *knownScript, stays bool) bool {
	k.lua = luaRun{script: known, stays: stays}
	return s.submit(c, k, nil)
}

// takeTrace mirrors what a script or function did, and returns its result.
func (s *Server) takeTrace(p *pending, reply resp.Reply, flight shadow.Flight) resp.Reply {
	name, writes := resp.FirstArg(p.frame), p.access.writes()
	if !p.lua.function {
		name = p.lua.script.sha[:]
	}
	trace, result, ok := script.Open(reply, name)
	if !ok {
		return s.untraced(reply, writes && !script.Harmless(reply, p.lua.function))
	}
	if p.lua.stays {
		s.scripts.cache.hold(p.lua.script)
	}
	if writes {
		s.mirrorTrace(p.client.login.DB, trace, flight)
	}
	return result
}

// accessOf relies on the backend to keep a read-only script from writing.
func accessOf(r request, flagged bool) access {
	if flagged || r.spec.Name == "eval_ro" || r.spec.Name == "evalsha_ro" || r.spec.Name == "fcall_ro" {
		return readsAny
	}
	return writesAny
}

func (s *Server) loadScript(c *client, r request) bool {
	known, wrapped := s.scripts.cache.wrap(r.Args[2])
	k := s.replacing(r, 2, wrapped, noData)
	k.then = rewriting(func(resp.Reply) resp.Reply {
		s.scripts.cache.hold(known)
		return resp.AppendBulk(nil, known.sha[:])
	})
	return s.submit(c, k, nil)
}

// noSuchSHA stands for a name that the proxy does not know. The backend may know
// it, but then unwrapped.
var noSuchSHA = bytes.Repeat([]byte{'-'}, len(script.SHA{}))

func (s *Server) withBackendSHAs(r request) call {
	frame := resp.AppendBulk(resp.AppendBulk(resp.AppendArray(nil, len(r.Args)), r.Args[0]), r.Args[1])
	for _, name := range r.Args[2:] {
		if known := s.scripts.cache.find(name); known != nil {
			frame = resp.AppendBulk(frame, known.wrappedSHA[:])
		} else {
			frame = resp.AppendBulk(frame, noSuchSHA)
		}
	}
	return call{spec: r.spec, frame: frame}
}
