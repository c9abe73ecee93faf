package backend

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	dialTimeout = 5 * time.Second
	// retryPause is short because clients wait out every restart of the backend.
	retryPause = 20 * time.Millisecond
)

// A silent backend is waited for, so keep-alive is all that tells one that is
// slow from one whose machine has vanished.
var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: 2 * time.Second, Count: 5}

// Conn is one blocking connection. One goroutine may send while another
// receives. Its I/O errors are ErrGone.
type Conn struct {
	sock    net.Conn
	replies *resp.Reader
	db      int
	// cluster: commands on keys need ASKING, in case their slot is being imported.
	cluster bool
}

func dial(ctx context.Context, ep config.Endpoint) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	dialer := net.Dialer{KeepAliveConfig: keepAlive}
	for {
		sock, err := dialer.DialContext(ctx, ep.Network, ep.Address)
		if err == nil {
			return &Conn{sock: sock, replies: resp.NewReader(sock)}, nil
		}
		// A unix socket whose backlog is full fails at once, where TCP would wait.
		if !errors.Is(err, syscall.EAGAIN) || sleep(ctx, retryPause) != nil {
			return nil, gone(err)
		}
	}
}

// Close closes the connection, which ends any call on it.
func (c *Conn) Close() { _ = c.sock.Close() }

// during runs talk, and ends it by closing the connection if ctx ends first.
func (c *Conn) during(ctx context.Context, talk func() error) error {
	stop := context.AfterFunc(ctx, c.Close)
	err := talk()
	if !stop() {
		return ctx.Err()
	}
	return err
}

func (c *Conn) send(commands []byte) error {
	if _, err := c.sock.Write(commands); err != nil {
		return gone(err)
	}
	return nil
}

// receive returns the next reply, which is valid until the next call.
func (c *Conn) receive() (resp.Reply, error) {
	r, err := c.replies.Read()
	if errors.Is(err, resp.ErrMalformed) {
		return nil, fmt.Errorf("%w: check that --backend names a Redis or Valkey, without TLS", err)
	}
	if err != nil {
		return nil, gone(err)
	}
	return r, nil
}

// exchange sends commands and returns the first reply.
func (c *Conn) exchange(commands []byte) (resp.Reply, error) {
	// A server that turns a connection away says why and closes it, so there
	// may be a reason to read even though the write failed.
	sendErr := c.send(commands)
	r, err := c.receive()
	if err == nil && sendErr != nil && !r.IsError() {
		return nil, sendErr
	}
	return r, err
}

// do runs one command. An error reply is a reply.
func (c *Conn) do(args ...string) (resp.Reply, error) {
	return c.exchange(resp.AppendCommand(nil, args...))
}

// must runs one command. An error reply is an error.
func (c *Conn) must(args ...string) (resp.Reply, error) {
	r, err := c.do(args...)
	if err == nil && r.IsError() {
		return nil, refusal(args[0], r)
	}
	return r, err
}

// idle resets the backend's idle timeout with an empty line, which gets no reply
// and shows in neither MONITOR nor the command statistics. It also lets go of a
// read buffer that a huge reply has grown.
func (c *Conn) idle() error {
	if c.replies.Buffered() == 0 {
		c.replies = resp.NewReader(c.sock)
	}
	return c.send([]byte("\r\n"))
}

var errNoSuchDB = errors.New("no such database")

// use selects db, and waits for the answer: were it refused, whatever had been
// sent behind it would run in the wrong database.
func (c *Conn) use(db int) error {
	if c.db == db {
		return nil
	}
	r, err := c.do("SELECT", strconv.Itoa(db))
	switch {
	case err != nil:
		return err
	case noSuchDB(r):
		return fmt.Errorf("db %d: %w: %w", db, errNoSuchDB, refusal("SELECT", r))
	case r.IsError():
		return fmt.Errorf("db %d: %w", db, refusal("SELECT", r))
	}
	c.db = db
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
