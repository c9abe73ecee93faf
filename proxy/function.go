package proxy

import (
	"bytes"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

// function routes FCALL and FUNCTION. Only the backend holds libraries wrapped:
// clients, the shadow and the log have their source.
func (s *Server) function(c *client, r request) bool {
	switch r.spec.Name {
	case "fcall", "fcall_ro":
		return s.callFunction(c, r)
	case "function|load":
		return s.loadLibrary(c, r)
	case "function|restore":
		return s.restoreLibraries(c, r)
	case "function|delete", "function|flush":
		return s.submit(c, r.as(writesKeys), r.Args)
	case "function|list", "function|dump":
		k := r.as(readsAny)
		if k.then = rewriting(unwrapList); r.spec.Name == "function|dump" {
			k.then = rewriting(unwrapDump)
		}
		return s.submit(c, k, nil)
	default:
		// FUNCTION STATS must not queue behind the function that it describes.
		return s.submit(c, r.private(), nil)
	}
}

func (s *Server) callFunction(c *client, r request) bool {
	k := r.as(accessOf(r, false))
	k.lua.function = true
	return s.submit(c, k, nil)
}

func (s *Server) loadLibrary(c *client, r request) bool {
	last := len(r.Args) - 1
	// Code that was copied from the backend itself is wrapped already.
	source := bytes.Clone(script.Unwrap(r.Args[last]))
	k := s.replacing(r, last, script.WrapLibrary(source), writesAny)
	spec := r.spec
	k.then = func(reply resp.Reply, flight shadow.Flight) resp.Reply {
		s.mirror(c.login.DB, spec, [][]byte{[]byte("FUNCTION"), []byte("LOAD"), source}, reply, flight)
		if reply.IsError() {
			return script.LoadError(reply, s.session.Dialect())
		}
		return reply
	}
	return s.submit(c, k, nil)
}

func (s *Server) restoreLibraries(c *client, r request) bool {
	var sources [][]byte
	payload, unreadable := rdb.RewriteLibraries(r.Args[2], func(code []byte) []byte {
		source := script.Unwrap(code)
		sources = append(sources, source)
		return script.WrapLibrary(source)
	})
	if unreadable != nil {
		// The backend words the error.
		payload = r.Args[2]
	}
	flush := resp.Is(r.Args[len(r.Args)-1], "flush")
	k := s.replacing(r, 2, payload, writesAny)
	spec := r.spec
	k.then = func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		switch {
		case reply.IsError():
			s.counts.Writes[shadow.Clean]++
			return script.LoadError(reply, s.session.Dialect())
		case s.leftToStream(reply):
			return reply
		case unreadable != nil:
			s.adoptAgain("FUNCTION RESTORE took a payload that the proxy cannot read: " + unreadable.Error())
			return reply
		}
		s.observe(c.login.DB, spec, [][]byte{[]byte("FUNCTION"), []byte("RESTORE"), nil}, reply)
		outcome, err := s.shadow.RestoreLibraries(c.login.DB, sources, flush)
		if err != nil {
			s.adoptAgain(err.Error())
		}
		s.counts.Writes[outcome]++
		return reply
	}
	return s.submit(c, k, nil)
}

func unwrapList(list resp.Reply) resp.Reply {
	out := resp.AppendArray(nil, list.Len())
	for library := range list.Elements() {
		out = append(out, library[:bytes.IndexByte(library, '\n')+1]...)
		isCode, i := false, 0
		for element := range library.Elements() {
			if isCode {
				out = resp.AppendBulk(out, script.Unwrap(element.Bytes()))
			} else {
				out = append(out, element...)
			}
			isCode = i%2 == 0 && string(element.Bytes()) == "library_code"
			i++
		}
	}
	return out
}

func unwrapDump(dump resp.Reply) resp.Reply {
	payload, err := rdb.RewriteLibraries(dump.Bytes(), script.Unwrap)
	if err != nil {
		return resp.AppendError(nil, "ERR aofproxy cannot read the backend's dump ("+err.Error()+"): use FUNCTION LIST WITHCODE")
	}
	return resp.AppendBulk(nil, payload)
}
