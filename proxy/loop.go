package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/panjf2000/gnet/v2"
	"github.com/rs/zerolog"
)

// peer is the context of a gnet connection: a client or a link.
type peer interface {
	opened(s *Server, conn gnet.Conn)
	received(s *Server, data []byte)
	closed(s *Server, conn gnet.Conn)
}

// loopHandle reaches the event loop from other goroutines.
type loopHandle struct {
	loop  gnet.EventLoop
	round gnet.Runnable
	done  chan struct{}
}

func (h *loopHandle) close() { close(h.done) }

// startLoop runs gnet without a listener of its own: its acceptor stops the
// whole engine when descriptors run out, and ours just waits.
func (s *Server) startLoop() (err error) {
	s.engine, err = gnet.NewClient(events{s: s}, gnet.WithNumEventLoop(1),
		gnet.WithTCPNoDelay(gnet.TCPNoDelay), gnet.WithLogger(gnetLogger{s.logger}))
	if err != nil {
		return err
	}
	if err := s.engine.Start(); err != nil {
		return err
	}
	loop, err := findLoop(s.engine)
	if err != nil {
		return errors.Join(err, s.engine.Stop())
	}
	s.loop.Store(&loopHandle{loop: loop, done: make(chan struct{}), round: gnet.RunnableFunc(func(context.Context) error {
		s.roundAsked.Store(false)
		s.readClock()
		s.round()
		return nil
	})})
	return nil
}

// findLoop enrols a throw-away socket, since gnet shows its loop only through a connection.
func findLoop(engine *gnet.Client) (gnet.EventLoop, error) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = syscall.Close(fds[1]) }()
	end, err := connOf(fds[0])
	if err != nil {
		return nil, err
	}
	conn, err := engine.Enroll(end)
	if err != nil {
		return nil, err
	}
	return conn.EventLoop(), nil
}

// connOf consumes a socket's descriptor.
func connOf(fd int) (net.Conn, error) {
	file := os.NewFile(uintptr(fd), "socket")
	defer func() { _ = file.Close() }()
	return net.FileConn(file)
}

func (s *Server) readClock() {
	now := time.Now()
	s.now, s.wall = now.Sub(s.origin).Milliseconds(), now.UnixMilli()
}

// post runs fn on the loop, followed by a round.
func (s *Server) post(fn func()) {
	if h := s.loop.Load(); h != nil {
		_ = h.loop.Execute(context.Background(), gnet.RunnableFunc(func(context.Context) error {
			s.readClock()
			fn()
			s.round()
			return nil
		}))
	}
}

// onLoop is post that waits, and reports whether fn ran.
func (s *Server) onLoop(fn func()) bool {
	h := s.loop.Load()
	if h == nil {
		return false
	}
	ran := make(chan struct{})
	s.post(func() {
		fn()
		close(ran)
	})
	select {
	case <-ran:
		return true
	case <-h.done:
		return false
	}
}

// askRound schedules a round behind the events that the loop already has, so
// that they share its system calls. Any goroutine may call it.
func (s *Server) askRound() {
	if h := s.loop.Load(); h != nil && s.roundAsked.CompareAndSwap(false, true) {
		_ = h.loop.Execute(context.Background(), h.round)
	}
}

type events struct {
	*gnet.BuiltinEventEngine
	s *Server
}

func (e events) OnOpen(conn gnet.Conn) ([]byte, gnet.Action) {
	if p, ok := conn.Context().(peer); ok {
		e.s.readClock()
		p.opened(e.s, conn)
		e.s.askRound()
	}
	return nil, gnet.None
}

func (e events) OnTraffic(conn gnet.Conn) gnet.Action {
	data, _ := conn.Next(-1)
	if p, ok := conn.Context().(peer); ok {
		e.s.readClock()
		if p.received(e.s, data); e.s.unsentCalls >= earlyFlush {
			e.s.flushLinks()
		}
		e.s.askRound()
	}
	return gnet.None
}

func (e events) OnClose(conn gnet.Conn, _ error) gnet.Action {
	if p, ok := conn.Context().(peer); ok {
		e.s.readClock()
		p.closed(e.s, conn)
		e.s.askRound()
	}
	return gnet.None
}

// hangUp closes conn without a call back. gnet does it after the current event,
// whose bytes thus stay valid.
func hangUp(conn gnet.Conn) {
	conn.SetContext(nil)
	_ = conn.Close()
}

type gnetLogger struct{ zerolog.Logger }

func (l gnetLogger) Debugf(format string, args ...any) { l.Trace().Msgf(format, args...) }
func (l gnetLogger) Infof(format string, args ...any)  { l.Trace().Msgf(format, args...) }
func (l gnetLogger) Warnf(format string, args ...any)  { l.Warn().Msgf(format, args...) }
func (l gnetLogger) Errorf(format string, args ...any) { l.Error().Msgf(format, args...) }
func (l gnetLogger) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
