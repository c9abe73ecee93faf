package proxy

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// tunnel joins a replica to the backend, off the loop.
type tunnel struct {
	id        int64 // the backend's, for CLIENT KILL
	near, far net.Conn
}

func (t *tunnel) close() {
	_ = t.near.Close()
	_ = t.far.Close()
}

// replicate sends SYNC or PSYNC. Like all that shows data it gets LOADING during
// a restore, or a master that restarted empty would wipe its replicas.
func (s *Server) replicate(c *client, r request) bool {
	switch {
	case c.tx != nil:
		return s.submit(c, r.private(), nil)
	case c.monitoring:
		return s.unsupported(c, r, "under MONITOR, its reply could not be told from a message")
	case c.inFlight > 0:
		return false
	case c.unsent() > 0:
		return s.refuse(c, "ERR SYNC and PSYNC are invalid with pending output")
	}
	k := r.changing(nil)
	k.waits, k.tunnels = true, true
	return s.submit(c, k, nil)
}

// acceptsReplica reports whether a reply that starts so begins a sync. After a
// refusal, and after Valkey's +DUALCHANNELSYNC, the connection is an ordinary one.
func acceptsReplica(start []byte) bool {
	if resp.Kind(start[0]) == resp.Status {
		return bytes.IndexByte(start, '\n') >= 0 && !bytes.HasPrefix(start, []byte("+DUALCHANNELSYNC"))
	}
	return start[0] == '\n' || resp.Kind(start[0]) == resp.Bulk
}

// openTunnel takes both sockets from the loop. begun is what the backend has sent.
func (s *Server) openTunnel(l *link, begun []byte) {
	c, conn := l.owner, l.conn
	begun, asked := bytes.Clone(begun), bytes.Clone(c.in.bytes())
	far, errFar := connOf(dup(conn.Fd()))
	near, errNear := connOf(dup(c.fd))
	l.forget()
	conn.SetContext(nil)
	_ = conn.EventLoop().Close(conn)
	c.pause()
	c.inFlight, c.in, c.paused, c.stalled = 0, buffer{}, false, false
	s.leaveLane(c)
	if err := errors.Join(errFar, errNear); err != nil || c.conn != nil || c.ending || c.unsent() > 0 {
		for _, end := range []net.Conn{near, far} {
			if end != nil {
				_ = end.Close()
			}
		}
		s.kill(c)
		return
	}
	t := &tunnel{l.id, near, far}
	c.tunnel = t
	s.workers.Go(func() {
		var acks sync.WaitGroup
		acks.Go(func() { t.passAcks(asked) })
		if _, err := near.Write(begun); err == nil {
			_, _ = io.Copy(near, far)
		}
		t.close()
		acks.Wait()
		s.post(func() { s.kill(c) })
	})
}

// passAcks sends on what a replica has to say, and ends the tunnel at anything
// else: the backend would run it, past the log and the proxy's guards.
func (t *tunnel) passAcks(input []byte) {
	const longest = 4 << 10
	defer t.close()
	var parser resp.Parser
	for buf := make([]byte, longest); ; {
		r, n, err := parser.Parse(input, resp.Limits{MaxBulk: longest})
		switch {
		case err != nil:
		case n == 0 && len(input) < longest:
			n, err = t.near.Read(buf)
			input = append(input, buf[:n]...)
		case n > 0 && len(r.Args) == 0:
			// A replica that is loading shows so that it lives.
			input = input[n:]
			_, err = t.far.Write([]byte("\n"))
		case n > 0 && (resp.Is(r.Args[0], "replconf") || resp.Is(r.Args[0], "ping")):
			input = input[n:]
			_, err = t.far.Write(r.Frame)
		default:
			return
		}
		if err != nil {
			return
		}
	}
}

// replconf drops the forms that Redis ignores without a reply from anyone but a replica.
func (s *Server) replconf(c *client, r request) bool {
	for i := 1; i+1 < len(r.Args) && len(r.Args)%2 == 1; i += 2 {
		if !resp.Is(r.Args[i], "ack") && !resp.Is(r.Args[i], "getack") {
			continue
		}
		if c.tx != nil || !c.loggedIn {
			return s.unsupported(c, r, "it gives no reply")
		}
		return true
	}
	k := r.private()
	if host, _, err := net.SplitHostPort(c.addr); err == nil && len(r.Args) == 3 && resp.Is(r.Args[1], "listening-port") {
		// The backend would list the replica at the proxy's address. One that announces its own does so later.
		k.frame = resp.AppendCommand(nil, r.Args[0], r.Args[1], r.Args[2], []byte("ip-address"), []byte(host))
	}
	return s.submit(c, k, nil)
}
