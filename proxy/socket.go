package proxy

import (
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/panjf2000/gnet/v2"
	"golang.org/x/sys/unix"
)

// socket is a client's end of the network. gnet only reads it. gnet cannot stop
// reading, and drops unsent output when the peer half-closes; a duplicate of
// the descriptor, held while gnet has none, gives us both.
type socket struct {
	conn gnet.Conn // nil while paused, and after the input ended
	fd   int       // conn's, or else our duplicate; -1 if nothing can be sent
	slow *slowWrite

	paused     bool
	shut       bool
	inputEnded bool
	// largest is the largest reply since the output was last empty.
	largest int
	// unspoken is the need of replies that were dropped, which the next inherits.
	unspoken seq
	// farewell is sent behind the last reply.
	farewell []byte
}

// slowWrite is output that a goroutine is sending, since the socket was full.
type slowWrite struct {
	file *os.File
	left atomic.Int64
}

func dup(fd int) int {
	copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	return copied
}

func (k *socket) attach(conn gnet.Conn) {
	if k.fd >= 0 {
		_ = syscall.Close(k.fd)
	}
	k.conn, k.fd = conn, conn.Fd()
}

// detach lets gnet close its descriptor. With keep, output can still be sent.
func (k *socket) detach(conn gnet.Conn, keep bool) {
	k.conn, k.fd = nil, -1
	if keep {
		k.fd = dup(conn.Fd())
	}
}

// pause stops reading, so that TCP slows the client down.
func (k *socket) pause() {
	if k.conn == nil {
		return
	}
	fd := dup(k.fd)
	if fd < 0 {
		return
	}
	// Closed at once: a read after this one would be lost.
	conn := k.conn
	conn.SetContext(nil)
	_ = conn.EventLoop().Close(conn)
	k.conn, k.fd, k.paused = nil, fd, true
}

func (s *Server) unpause(c *client) {
	c.paused = false
	fd := dup(c.fd)
	s.workers.Go(func() {
		if err := s.enrolAgain(fd, c); err != nil {
			s.post(func() {
				c.inputEnded = true
				s.resume(c)
			})
		}
	})
}

func (s *Server) enrolAgain(fd int, c *client) error {
	conn, err := connOf(fd)
	if err != nil {
		return err
	}
	if conn.RemoteAddr() == nil {
		return errors.Join(syscall.ENOTCONN, conn.Close())
	}
	_, err = s.engine.EnrollContext(conn, c)
	return err
}

func (k *socket) close() {
	if k.slow != nil {
		_ = k.slow.file.Close()
	}
	if k.conn != nil {
		hangUp(k.conn)
	} else if k.fd >= 0 {
		_ = syscall.Close(k.fd)
	}
	k.conn, k.fd, k.slow, k.shut = nil, -1, nil, true
}

// unsent counts the bytes of replies that have not reached the socket.
func (c *client) unsent() int64 {
	n := int64(c.out.buf.len())
	if c.slow != nil {
		n += max(c.slow.left.Load(), 1)
	}
	return n
}

// deliver queues a reply that may leave once need is safe.
func (s *Server) deliver(c *client, reply []byte, need seq) {
	if c.fd < 0 || len(reply) == 0 {
		c.unspoken = max(c.unspoken, need)
		return
	}
	need, c.unspoken = max(need, c.unspoken), 0
	waiting := c.unsent()
	if waiting == 0 {
		c.largest = 0
	}
	c.largest = max(c.largest, len(reply))
	if limit := s.settings.OutputBufferLimit; limit > 0 && waiting+int64(len(reply)-c.largest) > limit {
		s.logger.Warn().Str("client", c.addr).Msg("closing a client that reached client-output-buffer-limit")
		s.kill(c)
		return
	}
	if need <= s.ledger.safe {
		need = 0
	}
	c.out.add(reply, need)
	s.markFresh(c)
}

func (s *Server) markFresh(c *client) {
	if !c.fresh {
		c.fresh = true
		s.fresh.push(c)
	}
}

// flushClients sends all output that may leave.
func (s *Server) flushClients() {
	if s.ledger.release(s.log.Released()) {
		for _, c := range s.held {
			c.held = false
			s.markFresh(c)
		}
		clear(s.held)
		s.held = s.held[:0]
	}
	for s.fresh.len() > 0 {
		c := s.fresh.pop()
		c.fresh = false
		s.send(c)
		if c.out.holds.len() > 0 && !c.held {
			c.held = true
			s.held = append(s.held, c)
		}
		if c.ending {
			s.reap(c)
		}
	}
}

func (s *Server) send(c *client) {
	ready := c.out.ready(s.ledger.safe)
	if len(ready) == 0 || c.slow != nil {
		return
	}
	n, err := syscall.Write(c.fd, ready)
	if err != nil && !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.EINTR) {
		// Nobody listens. What the client sent still runs, up to the end of its input.
		c.out.discard(len(ready))
		return
	}
	n = max(n, 0)
	c.out.discard(n)
	if n < len(ready) {
		s.sendSlowly(c, c.out.take(len(ready)-n))
	}
}

func (s *Server) sendSlowly(c *client, data []byte) {
	fd := dup(c.fd)
	if fd < 0 {
		s.kill(c)
		return
	}
	w := &slowWrite{file: os.NewFile(uintptr(fd), "client")}
	w.left.Store(int64(len(data)))
	c.slow = w
	s.workers.Go(func() {
		var err error
		for len(data) > 0 && err == nil {
			var n int
			n, err = w.file.Write(data[:min(len(data), keptBuffer)])
			data = data[n:]
			w.left.Store(int64(len(data)))
		}
		_ = w.file.Close()
		s.post(func() {
			c.slow = nil
			s.markFresh(c)
			if err != nil {
				s.kill(c)
			}
		})
	})
}
