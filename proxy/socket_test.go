package proxy

import (
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

func TestAHalfClosedClientGetsAllItsReplies(t *testing.T) {
	t.Parallel()
	r := newRig(t, always)
	value := strings.Repeat("v", 1<<20)
	c := r.client()
	c.Send("SET", "k", value)
	c.SendRaw(strings.Repeat("GET k\r\n", 20) + "INCR n\r\n*2\r\n$3\r\nGET")
	if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	expect(t, c, "+OK")
	for range 20 {
		expect(t, c, "$1048576\r\n"+value)
	}
	expect(t, c, ":1")
	expectClosed(t, c)
}

func TestCommandsOfAClientThatLeftStillRun(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	c.SendRaw("SELECT 0\r\n" + strings.Repeat("INCR n\r\n", 1000))
	c.Close()
	r.executed("n", "1000")
	redistest.Eventually(t, "the client is forgotten", func() bool { return r.server.Report().Clients == 0 })
	r.logEqualsBackend()
}

func TestAFastSenderIsSlowedDownAndNotClosed(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(s *config.Settings) { s.QueryBufferLimit = 1 << 20 })
	const n = 40000
	command := resp.AppendCommand(nil, "APPEND", "k", strings.Repeat("v", 100))
	c := r.client()
	go func() { _, _ = c.Conn.Write([]byte(strings.Repeat(string(command), n))) }()
	for i := 1; i <= n; i++ {
		expect(t, c, ":"+strconv.Itoa(100*i))
	}
}

func TestBufferLimits(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(s *config.Settings) { s.OutputBufferLimit, s.QueryBufferLimit = 4<<20, 16<<20 })
	c := r.clients(3)
	c[0].Must("SET", "huge", strings.Repeat("v", 12<<20))
	c[0].Must("SET", "large", strings.Repeat("v", 1<<20))
	c[0].SendRaw("GET huge\r\nPING\r\n")
	if got := len(c[0].Receive().Bytes()); got != 12<<20 {
		t.Errorf("a single reply over the limit has %d bytes", got)
	}
	expect(t, c[0], "+PONG")

	c[1].SendRaw(strings.Repeat("GET large\r\n", 2500))
	_, _ = c[2].Conn.Write([]byte("*2\r\n$4\r\nECHO\r\n$100000000\r\n" + strings.Repeat("v", 17<<20)))
	redistest.Eventually(t, "both are closed", func() bool { return r.server.Report().Clients == 1 })
	c[0].Must("PING")
}

func TestMaxClients(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(s *config.Settings) { s.MaxClients = 2 })
	c := r.clients(2)
	third := r.client()
	expect(t, third, "-ERR max number of clients reached")
	expectClosed(t, third)
	c[0].Close()
	redistest.Eventually(t, "there is room", func() bool { return r.server.Report().Clients == 1 })
	r.client().Must("PING")
}

func TestTheBackendsTimeoutClosesOnlyIdleClients(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--timeout", "1")
	c := r.clients(2)
	for start := time.Now(); r.server.Report().Clients == 2 || time.Since(start) < 3*time.Second; time.Sleep(50 * time.Millisecond) {
		c[0].Must("INCR", "n")
		if time.Since(start) > redistest.Patience {
			t.Fatal("the idle client stays")
		}
	}
	expectClosed(t, c[1])
}

// remote connects as from another machine, which no test may really be.
func (r *rig) remote() *redistest.Client {
	r.t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		r.t.Fatal(err)
	}
	defer listener.Close()
	c := redistest.Dial(r.t, listener.Addr().String())
	conn, err := listener.Accept()
	if err != nil {
		r.t.Fatal(err)
	}
	peer := newClient(conn)
	peer.isLocal = false
	r.server.connected.Add(1)
	if _, err := r.server.engine.EnrollContext(conn, peer); err != nil {
		r.t.Fatal(err)
	}
	return c
}

func TestRemoteClientsAreNotTakenForLocal(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--enable-debug-command", "local")
	denied := r.remote()
	denied.Send("SET", "k", "v")
	if reply := denied.Receive(); !reply.HasCode("DENIED") {
		t.Fatalf("without a password, a remote client got %q", reply)
	}
	expectClosed(t, denied)

	local := r.client()
	local.Must("DEBUG", "SLEEP", "0")
	local.Must("CONFIG", "SET", "requirepass", "secret")
	c := r.remote()
	c.Must("AUTH", "secret")
	c.Send("EXISTS", "k")
	expect(t, c, ":0")
	if reply := c.Do("DEBUG", "SLEEP", "0"); !strings.Contains(reply.Text(), "enable-debug-command") {
		t.Errorf("DEBUG from afar got %q", reply)
	}

	local.Must("CONFIG", "SET", "requirepass", "", "protected-mode", "no")
	r.remote().Must("PING")
}
