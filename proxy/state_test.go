package proxy

import (
	"strconv"
	"testing"

	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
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

func TestAScriptsRoundedReplyIsReadBackWhileTheBackendMayEvict(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	c := r.client()
	for i := range 20 {
		c.Must("EVAL", "redis.call('incrby', KEYS[1], '9007199254740993')", "1", "n"+strconv.Itoa(i))
		if keys := r.server.Report().Shadow.Keys; keys != i+1 {
			t.Fatalf("the shadow has %d of %d keys", keys, i+1)
		}
	}
	r.logEqualsBackend()
}

func TestAnApproximateTrimInATransactionNeedsNoMorePermission(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--stream-node-max-entries", "1")
	admin := r.client()
	admin.Must("ACL", "SETUSER", "blind", "on", "nopass", "~*", "+@all", "-xlen")
	for doubts, user := range []string{"default", "blind"} {
		c := r.client()
		c.Must("AUTH", user, "x")
		c.Must("XADD", user, "1-1", "f", "v")
		c.SendRaw("MULTI\r\nXADD " + user + " MAXLEN ~ 1 2-1 f v\r\nXDEL " + user + " 1-1\r\nSELECT 1\r\nEXEC\r\n")
		expect(t, c, "+OK", "+QUEUED", "+QUEUED", "+QUEUED", "*3\r\n$3\r\n2-1\r\n:0\r\n+OK")
		if got := r.server.Report().Shadow.Doubts[shadow.Unmirrored]; got != int64(doubts) {
			t.Errorf("%d keys were read back for %s", got, user)
		}
	}
	r.logEqualsBackend()
}
