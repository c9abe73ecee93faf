package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"
)

const (
	// A client takes its socket, its link, and at times a share of a lane or a
	// second descriptor for its socket.
	descriptorsPerClient = 3
	reservedDescriptors  = 48
)

func (s *Server) listen(ctx context.Context) (net.Listener, error) {
	if room := clientRoom(); s.settings.MaxClients > room {
		s.logger.Warn().Int("maxclients", room).Msg("maxclients is lowered to fit the limit on open files; raise it with ulimit -n")
		s.settings.MaxClients = room
	}
	s.maxClients.Store(int64(s.settings.MaxClients))
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.settings.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s (see --listen): %w", s.settings.Listen, err)
	}
	if addr, ok := listener.Addr().(*net.TCPAddr); ok {
		s.port = addr.Port
	}
	return listener, nil
}

// clientRoom returns how many clients the limit on open files allows.
func clientRoom() int {
	const plenty = 1 << 30
	limit := syscall.Rlimit{Cur: plenty}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	return max(1, (int(min(limit.Cur, plenty))-reservedDescriptors)/descriptorsPerClient)
}

func (s *Server) accept(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = s.admit(conn)
		}
		if err != nil {
			s.logger.Warn().Err(err).Msg("cannot accept a client")
			time.Sleep(tickPeriod)
		}
	}
}

func (s *Server) admit(conn net.Conn) error {
	if s.connected.Load() >= s.maxClients.Load() {
		s.rejected.Add(1)
		_, _ = conn.Write([]byte("-ERR max number of clients reached\r\n"))
		_ = conn.Close()
		return nil
	}
	s.connected.Add(1)
	if _, err := s.engine.EnrollContext(conn, newClient(conn)); err != nil {
		s.connected.Add(-1)
		return err
	}
	return nil
}
