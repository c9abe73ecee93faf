package proxy

func (s *Server) script(c *client, r request) bool {
	return s.unsupported(c, r, "it cannot yet log scripts and functions")
}
