package proxy

import (
	"bytes"
	"strings"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// lesson is what the backend said of the command at the head of a client's input.
type lesson struct {
	backend.CommandInfo
	session *session
}

// unknown routes a command that the table lacks (a module's, a newer server's,
// or a renamed one) by what the backend says of it.
func (s *Server) unknown(c *client, r request) bool {
	// The backend's tables match such a name, or not, by the luck of its hash.
	if name, _, cut := bytes.Cut(r.Args[0], []byte{0}); cut {
		return s.refuse(c, "ERR unknown command '"+shortened(name)+"', with args beginning with: ")
	}
	if c.lesson == nil || c.lesson.session != s.session {
		if !s.learn(c, r) {
			return false
		}
	}
	taken := s.routeLearnt(c, r, c.lesson.CommandInfo)
	if taken {
		c.lesson = nil
	}
	return taken
}

// learn reports whether c.lesson is ready. If not, it resumes c once it is.
func (s *Server) learn(c *client, r request) bool {
	name := strings.ToLower(string(r.Args[0]))
	if info, ok := s.session.learnt[name]; ok {
		c.lesson = &lesson{info, s.session}
		return true
	}
	args := r.clone().Args
	askFor(s, c, func(b *session) (backend.CommandInfo, error) { return b.Describe(b.ctx, args) }, func(info backend.CommandInfo) {
		c.lesson = &lesson{info, s.session}
		if info.Lasting() {
			s.session.learnt[name] = info
		}
	})
	return false
}

func (s *Server) routeLearnt(c *client, r request, info backend.CommandInfo) bool {
	refuse := func(why string) bool {
		return s.refuse(c, "ERR aofproxy refuses '"+shortened(r.Args[0])+"': "+why)
	}
	if info.Failure.HasCode("BUSY") || info.Failure.Text() == "ERR unknown subcommand" {
		return s.reject(c, info.Failure)
	}
	if info.Failure != nil {
		return refuse("it could not ask the backend whether the command writes: " + info.Failure.Text())
	}
	if r.spec = command.ByName(info.Name); r.spec != nil {
		return s.route(c, r)
	}
	switch {
	case info.Name == "", info.Malformed:
		// The backend words the error.
		return s.submit(c, r.private(), nil)
	case c.tx != nil && c.tx.subscribes:
		return refuse("its reply could not be told from a message")
	case !info.Writes:
		// It may leave state on the link.
		k := r.changing(onSuccess(func() { c.pinned = c.pinned || !info.ReadOnly }))
		k.access, k.waits = readsAny, true
		return s.submit(c, k, nil)
	case info.Blocks:
		return refuse("it does not know this blocking write, and could not log it in order")
	case len(info.Keys) == 0:
		return refuse("it does not know this write, and the backend names no keys to read back")
	}
	return s.submitRereading(c, r, info.Keys, true)
}

// findRenamedAway returns the commands that the proxy would rewrite or park, and
// that the backend lacks under their names. They go as they are, for its error.
func findRenamedAway(b *session) (map[*command.Spec]bool, error) {
	var specs []*command.Spec
	question := []string{"COMMAND", "INFO"}
	for _, spec := range command.All() {
		if spec.Route == command.Block || spec.Route == command.Script {
			specs, question = append(specs, spec), append(question, spec.Name)
		}
	}
	reply, err := b.Query(b.ctx, question...)
	absent := map[*command.Spec]bool{}
	for i, entry := range reply.Slice() {
		absent[specs[i]] = entry.IsNull()
	}
	return absent, err
}

func shortened(name []byte) string { return string(name[:min(len(name), 128)]) }

func isUnknown(reply resp.Reply) bool {
	return reply.IsError() && bytes.HasPrefix(reply.Bytes(), []byte("ERR unknown command"))
}
