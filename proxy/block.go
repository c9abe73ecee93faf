package proxy

import (
	"github.com/aofproxy/aofproxy/internal/command"
)

type parked struct{}

func (s *Server) unpark(c *client) { c.parked = nil }

// block passes on the forms that cannot wait: Redis never blocks inside MULTI.
func (s *Server) block(c *client, r request) bool {
	streams := r.spec.Name == "xread" || r.spec.Name == "xreadgroup"
	if c.tx == nil && (!streams || command.StreamOption(r.Args, "block") > 0) {
		return s.unsupported(c, r, "it cannot yet log a command that blocks")
	}
	if r.spec.Name == "xread" {
		return s.submit(c, r.as(readsKeys), nil)
	}
	return s.submit(c, r.as(writesKeys), r.Args)
}

func (s *Server) script(c *client, r request) bool {
	return s.unsupported(c, r, "it cannot yet log scripts and functions")
}
