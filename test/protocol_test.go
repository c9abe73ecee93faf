package test

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

func TestTransactionsAndDatabases(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	a, b := w.pair(), w.pair()
	for _, script := range []string{
		"SELECT 1; SET k one; SELECT 99; SET still one; SELECT x; SELECT; GET k",
		"MULTI; INCR n; SELECT 2; INCR n; EXEC; INCR n",
		"MULTI; SELECT 3; SET k dropped; DISCARD; INCR n",
		"MULTI; SELECT 99; INCR n; EXEC; INCR n",
		"MULTI; SELECT 4; SET k aborted; SET k; EXEC; INCR n",
		"MULTI; NOSUCHCOMMAND; INCR n; EXEC",
		"MULTI; SET s text; INCR s; RPUSH l a; EXEC",
		"EXEC; DISCARD; MULTI; EXEC; MULTI; MULTI; INCR n; EXEC",
		"MOVE n 6; COPY l l DB 7; FLUSHDB; DBSIZE; SELECT 0",
	} {
		commands := strings.Split(script, "; ")
		a.same(commands...)
		for _, command := range commands {
			b.same(command)
		}
	}
	// An open transaction is one client's own, and holds up nobody.
	a.same("MULTI", "SET order a")
	b.same("SET order b", "GET order")
	a.same("EXEC", "GET order")
	w.expectSameData()
}

const (
	mixedInput = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$6\r\na\r\n\x00*#\r\n" + "\r\n" + "*0\r\n" +
		"rpush list \"a b\\x41\" 'c'\r\n" + "MULTI\n" + "*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n" + "  exec \r\n" + "*2\r\n$3\r\nGET\r\n$1\r\nk\r\n"
	mixedReplies = 6
)

func TestInputSplitAtAnyByte(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	c := w.pair()
	send := func(pieces ...string) {
		for _, piece := range pieces {
			c.proxied.SendRaw(piece)
			time.Sleep(time.Millisecond) // so that the pieces arrive apart
		}
		c.bare.SendRaw(mixedInput)
		for range mixedReplies {
			if got, want := c.proxied.Receive().String(), c.bare.Receive().String(); got != want {
				t.Fatalf("sent as %q: got %q, want %q", pieces, got, want)
			}
		}
	}
	for at := range len(mixedInput) {
		send(mixedInput[:at], mixedInput[at:])
	}
	send(strings.Split(mixedInput, "")...)
	w.expectSameData()
}

func TestProtocolErrorClosesOnlyThatClient(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	bystander := w.pair()
	for _, bad := range []string{"*x\r\n", "*1\r\n+OK\r\n", "*1\r\n$-5\r\n", "*1\r\n$99999999999\r\n", "SET k \"open\r\n"} {
		c := w.pair()
		c.proxied.SendRaw("INCR n\r\n" + bad + "INCR n\r\n")
		c.bare.SendRaw("INCR n\r\n" + bad + "INCR n\r\n")
		for range 2 {
			equal(t, bad, c.proxied.Receive().String(), c.bare.Receive().String())
		}
		expectClosed(t, c.proxied)
		bystander.same("GET n")
	}
	w.expectSameData()
}

func TestLargeValue(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	value := strings.Repeat("0123456789\r\n", 400_000)
	p.client().Must("SET", "large", value)
	p.expectLogIsBackend(backend)
	p.restartBackend(backend)
	if p.client().Must("GET", "large").Text() != value {
		t.Error("the value changed")
	}
}

func TestMaxClients(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t, "--maxclients", "2")
	first, second := p.client(), p.client()
	run(t, first, "PING")
	run(t, second, "PING")
	equal(t, "the third client's greeting", p.client().Receive().Text(), "ERR max number of clients reached")
	run(t, first, "CONFIG SET maxclients 3")
	expect(t, p.client(), "PING", "+PONG")
}

// remoteClient connects to the proxy's loopback port from another address of this machine.
func (p *proxy) remoteClient() net.Conn {
	p.t.Helper()
	addrs, err := net.InterfaceAddrs()
	check(p.t, err)
	for _, addr := range addrs {
		if own, ok := addr.(*net.IPNet); ok && own.IP.To4() != nil && !own.IP.IsLoopback() {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: own.IP}, Timeout: time.Second}
			if conn, err := dialer.Dial("tcp", p.addr); err == nil {
				p.t.Cleanup(func() { conn.Close() })
				return conn
			}
		}
	}
	p.t.Skip("this machine can reach loopback from no other address")
	return nil
}

func TestProtectedMode(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t)
	local := p.client()
	remotely := func(command string) string {
		conn := p.remoteClient()
		check(t, conn.SetDeadline(time.Now().Add(redistest.Patience)))
		_, err := conn.Write([]byte(command + "\r\n"))
		check(t, err)
		reply, err := resp.NewReader(conn).Read()
		check(t, err)
		return reply.String()
	}
	contains(t, remotely("SET k 1"), "-DENIED", "protected mode")
	expect(t, local, "EXISTS k", ":0")
	run(t, local, "CONFIG SET protected-mode no")
	contains(t, remotely("SET k 1"), "+OK")
	run(t, local, "CONFIG SET protected-mode yes")
	contains(t, remotely("GET k"), "-DENIED")
	run(t, local, "CONFIG SET requirepass pw")
	contains(t, remotely("GET k"), "-NOAUTH")
	contains(t, remotely("AUTH pw"), "+OK")
}
