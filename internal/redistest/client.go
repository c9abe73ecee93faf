package redistest

import (
	"bytes"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// Client is one plain connection. Do, Must, Send and Receive fail the test when
// the connection does; Try and TryReceive return the error, and so suit other
// goroutines.
type Client struct {
	Conn   net.Conn
	t      testing.TB
	reader *resp.Reader

	lacksFieldTTLs bool // as Dump has found
}

// Connect connects to a host and port, or to the path of a socket. The caller closes it.
func Connect(t testing.TB, addr string) (*Client, error) {
	network := "tcp"
	if strings.HasPrefix(addr, "/") {
		network = "unix"
	}
	conn, err := net.DialTimeout(network, addr, Patience)
	if err != nil {
		return nil, err
	}
	return &Client{Conn: conn, t: t, reader: resp.NewReader(conn)}, nil
}

// Dial is Connect for a connection that must succeed, and that ends with the test.
func Dial(t testing.TB, addr string) *Client {
	t.Helper()
	c, err := Connect(t, addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

// Close closes the connection.
func (c *Client) Close() { _ = c.Conn.Close() }

// Try sends a command and returns its reply.
func (c *Client) Try(args ...string) (resp.Reply, error) {
	if _, err := c.Conn.Write(resp.AppendCommand(nil, args...)); err != nil {
		return nil, err
	}
	return c.TryReceive()
}

// TryReceive returns the next reply.
func (c *Client) TryReceive() (resp.Reply, error) {
	_ = c.Conn.SetReadDeadline(time.Now().Add(Patience))
	reply, err := c.reader.Read()
	return bytes.Clone(reply), err
}

// Send sends a command without waiting.
func (c *Client) Send(args ...string) {
	c.t.Helper()
	c.SendRaw(string(resp.AppendCommand(nil, args...)))
}

// SendRaw sends bytes as they are.
func (c *Client) SendRaw(s string) {
	c.t.Helper()
	if _, err := c.Conn.Write([]byte(s)); err != nil {
		c.t.Fatalf("sending %.80q: %v", s, err)
	}
}

// Receive returns the next reply.
func (c *Client) Receive() resp.Reply {
	c.t.Helper()
	reply, err := c.TryReceive()
	if err != nil {
		c.t.Fatalf("waiting for a reply: %v", err)
	}
	return reply
}

// Do sends a command and returns its reply, which may be an error reply.
func (c *Client) Do(args ...string) resp.Reply {
	c.t.Helper()
	reply, err := c.Try(args...)
	if err != nil {
		c.t.Fatalf("%.80q: %v", args, err)
	}
	return reply
}

// Must is Do for a command that must not get an error reply.
func (c *Client) Must(args ...string) resp.Reply {
	c.t.Helper()
	reply := c.Do(args...)
	if reply.IsError() {
		c.t.Fatalf("%.80q: %s", args, reply.Text())
	}
	return reply
}

// Info returns one field of INFO, or "" if there is none.
func (c *Client) Info(field string) string {
	c.t.Helper()
	_, rest, _ := strings.Cut(c.Must("INFO", "everything").Text(), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}
