package proxy

import (
	"net"
	"strings"
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestClientListShowsClientsAndNothingElse(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	c[1].Must("CLIENT", "SETNAME", "worker")
	id := c[1].Must("CLIENT", "ID").Text()
	c[1].Send("BLPOP", "k", "0")
	redistest.Eventually(t, "it is blocked", func() bool { return c[0].Info("blocked_clients") == "1" })

	lines := strings.Split(strings.TrimSpace(c[0].Must("CLIENT", "LIST").Text()), "\n")
	if len(lines) != 2 || c[0].Info("connected_clients") != "2" {
		t.Fatalf("two clients show as %q", lines)
	}
	line := listed(strings.Fields(c[0].Must("CLIENT", "LIST", "ID", id).Text()))
	for field, want := range map[string]string{
		"addr": c[1].Conn.LocalAddr().String(), "laddr": r.settings.Listen, "name": "worker", "flags": "b", "cmd": "blpop",
	} {
		if got := line.get(field); got != want {
			t.Errorf("%s=%s, want %s", field, got, want)
		}
	}
	if own := listed(strings.Fields(c[0].Must("CLIENT", "INFO").Text())); own.get("name") != "" || own.get("cmd") != "client|info" {
		t.Errorf("CLIENT INFO gives %q", own)
	}
}

func TestClientKillMeansClients(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(6)
	killer := c[0]
	killer.SendRaw("CLIENT KILL " + c[1].Conn.LocalAddr().String() + "\r\nCLIENT KILL 127.0.0.1:1\r\n" +
		"CLIENT KILL ADDR " + c[2].Conn.LocalAddr().String() + "\r\nCLIENT KILL TYPE nonsense\r\nCLIENT KILL TYPE pubsub\r\n")
	expect(t, killer, "+OK", "-ERR No such client", ":1", "-ERR Unknown client type 'nonsense'", ":0")
	expectClosed(t, c[1])
	expectClosed(t, c[2])
	killer.Send("CLIENT", "KILL", "TYPE", "normal")
	expect(t, killer, ":3")
	expectClosed(t, c[5])
	killer.Must("SET", "k", "v")
	killer.Send("CLIENT", "KILL", "LADDR", r.settings.Listen, "SKIPME", "no")
	expect(t, killer, ":1")
	expectClosed(t, killer)
}

func TestWaitCountsFromWritesThroughALane(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--repl-diskless-sync-delay", "0")
	host, port, _ := net.SplitHostPort(r.backend.Addr)
	replica := redistest.Start(t, "--replicaof", host, port)
	c := r.clients(3)
	redistest.Eventually(t, "the replica follows", func() bool {
		c[2].Must("INCR", "n")
		return c[2].Must("WAIT", "1", "50").Text() == "1"
	})

	replica.Signal(syscall.SIGSTOP)
	c[0].Must("SET", "k", "1")
	c[0].Send("WAIT", "1", "50")
	expect(t, c[0], ":0")
	c[1].Must("SET", "k", "2")
	c[1].Send("WAIT", "1", "0")
	silent(t, "while the replica is stopped", c[1])
	c[0].Must("SET", "other", "writes go on")
	replica.Signal(syscall.SIGCONT)
	expect(t, c[1], ":1")
	if got := replica.Client(t).Must("GET", "k").Text(); got != "2" {
		t.Errorf("after WAIT the replica has %q", got)
	}
}

func TestWaitAOFWaitsForOurSync(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	c[1].Send("WAITAOF", "1", "0", "0")
	expect(t, c[1], "*2\r\n:1\r\n:0")

	release := r.stall(faultfs.Sync)
	c[0].SendRaw("SET k v\r\nWAITAOF 1 0 20\r\nWAITAOF 0 0 0\r\n")
	expect(t, c[0], "+OK", "*2\r\n:0\r\n:0", "*2\r\n:0\r\n:0")
	c[0].Send("WAITAOF", "1", "0", "0")
	silent(t, "before the sync", c[0])
	release()
	expect(t, c[0], "*2\r\n:1\r\n:0")
	c[0].Send("WAITAOF", "1", "1", "20")
	expect(t, c[0], "*2\r\n:1\r\n:0")
}

func TestAClientThatLeavesDuringWaitIsForgotten(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c, direct := r.client(), r.backend.Client(t)
	c.Send("WAIT", "1", "0")
	redistest.Eventually(t, "it waits", func() bool { return direct.Info("blocked_clients") == "1" })
	c.Close()
	redistest.Eventually(t, "it is forgotten", func() bool { return r.server.Report().Clients == 0 && direct.Info("blocked_clients") == "0" })
}
