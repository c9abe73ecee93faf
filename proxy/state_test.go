package proxy

import (
	"testing"

	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestKeywordsEndAtANulByte(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)[0]
	c.Must("RPUSH", "l", "2", "1")
	c.Must("SORT", "l", "STORE\x00x", "sorted")
	c.Send("REPLCONF", "ACK\x00", "1")
	c.Send("CLIENT", "REPLY", "OFF\x00")
	c.SendRaw("SET a 1\r\nCLIENT REPLY ON\r\nECHO next\r\n")
	expect(t, c, "+OK", "$4\r\nnext")
	if reply := c.Do("SET\x00", "b", "1"); !isUnknown(reply) {
		t.Errorf("a name with a NUL got %q", reply)
	}
	c.Must("ACL", "SETUSER", "reader", "on", ">pw", "~*", "+@read")
	c.Must("HELLO", "2", "AUTH\x00", "reader", "pw")
	if reply := c.Do("SET", "c", "1"); !reply.HasCode("NOPERM") {
		t.Errorf("a reader's write got %q", reply)
	}
	r.logEqualsBackend()
}

func TestStateSetInsideATransactionLasts(t *testing.T) {
	t.Parallel()
	c := newRig(t, nil).client()
	for _, step := range []struct{ protocol, null string }{{"3", "_"}, {"2", "$-1"}} {
		c.Must("MULTI")
		c.Must("CLIENT", "SETNAME", "in"+step.protocol)
		c.Must("HELLO", step.protocol)
		c.Must("EXEC")
		c.SendRaw("GET nothing\r\nCLIENT GETNAME\r\n")
		expect(t, c, step.null, "$3\r\nin"+step.protocol)
	}
}

func TestTheReplyAfterMutedWritesWaitsForThem(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	release := r.stall(faultfs.Write)
	c.SendRaw("CLIENT REPLY OFF\r\nSET k v\r\nCLIENT REPLY ON\r\n")
	r.executed("k", "v")
	silent(t, "before the muted write was logged", c)
	release()
	expect(t, c, "+OK")
}

func TestAPauseOfWritesLetsReadsPass(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	c[0].Must("CLIENT", "PAUSE", "600000", "WRITE")
	c[1].Send("SET", "k", "v")
	direct := r.backend.Client(t)
	redistest.Eventually(t, "the write is paused", func() bool { return direct.Info("blocked_clients") == "1" })
	c[0].SendRaw("GET other\r\nCLIENT UNPAUSE\r\n")
	expect(t, c[0], "$-1", "+OK")
	expect(t, c[1], "+OK")
}

func TestTheProxyFollowsAPasswordSetThroughIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	direct, c := r.backend.Client(t), r.client()
	c.Must("CONFIG", "SET", "requirepass", "secret")
	direct.Must("CLIENT", "KILL", "TYPE", "normal")
	expectClosed(t, c)
	c = r.client()
	c.Must("AUTH", "secret")
	c.Must("RPUSH", "l", "1")
	c.Must("SORT", "l", "STORE", "reread")
}

func TestTheBackendsFolderCannotBeMoved(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--enable-protected-configs", "local")
	for _, name := range []string{"dir", "DIR\x00", "dbfilename"} {
		if reply := r.client().Do("CONFIG", "SET", name, "."); !reply.IsError() {
			t.Errorf("CONFIG SET %q got %q", name, reply)
		}
	}
}
