package test

import (
	"net/http"
	"strings"
	"testing"
)

func TestClusterRoles(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]func(*testing.T){
		"READONLY":                     testReadOnly,
		"takeover by an empty replica": testEmptyTakeover,
		"CLUSTER RESET of a replica":   testResetFollower,
	})
}

// startFilledShard returns once the replica's log has the master's data.
func startFilledShard(t *testing.T) (master, follower *clusterNode) {
	t.Helper()
	master, follower = startShard(t)
	writeSlotSample(master, 0)
	writeSlotSample(master, 9000)
	master.do("FUNCTION", "LOAD", clusterLibrary)
	cluster{master, follower}.expectLogsCurrent()
	return master, follower
}

func testReadOnly(t *testing.T) {
	master, follower := startFilledShard(t)
	moved := master.redirection("MOVED", 0)
	c, bystander := follower.client(), follower.client()
	follower.expectRedirected(t, 0, moved)
	follower.expectNoTrace(t, func() {
		expect(t, c, "READONLY", "+OK")
		for range 2 {
			expectInSlot(t, c, 0, "GET @string", "$12\r\nlogged-value")
			expectInSlot(t, bystander, 0, "GET @string", moved)
		}
		expectInSlot(t, c, 0, `EVAL_RO "return redis.call('LLEN', KEYS[1])" 1 @list`, ":3\r")
		expectInSlot(t, c, 0, "SET @string other", moved)
		expectInSlot(t, c, 0, "BLPOP @list 0", moved)
		run(t, c, "MULTI")
		expectInSlot(t, c, 0, "LLEN @list", "+QUEUED")
		expect(t, c, "EXEC", "*1\r\n:3\r\n")
		run(t, c, "HELLO 3")
		expectInSlot(t, c, 0, "HGETALL @hash", "%1\r")

		expect(t, c, "READWRITE", "+OK")
		expectInSlot(t, c, 0, "GET @string", moved)
		run(t, c, "READONLY", "RESET")
		expectInSlot(t, c, 0, "GET @string", moved)
	})

	// A reader that waits on the replica is woken by what its master replicates.
	run(t, c, "READONLY")
	c.Send(inSlot(0, "XREAD BLOCK 0 STREAMS @stream $")...)
	follower.awaitBlocked(1)
	master.do(inSlot(0, "XADD @stream 2-1 f replicated")...)
	contains(t, c.Receive().String(), "replicated")

	channel := slotTag(0) + "news"
	run(t, bystander, "SSUBSCRIBE "+channel)
	master.do("SPUBLISH", channel, "hello")
	equal(t, "the message at the replica", bystander.Receive().At(2).Text(), "hello")
	cluster{master, follower}.expectLogsCurrent()
	cluster{master, follower}.expectNoFindings()
}

func testEmptyTakeover(t *testing.T) {
	old, heir := startFilledShard(t)
	want, both := old.contents(), victims{true, true}
	cluster{old, heir}.crash(both)
	cluster{heir}.relaunch(both)
	c := heir.awaitClusterCommands()
	equal(t, "keys before the first sync", heir.ask("DBSIZE"), "0")
	equal(t, "/readyz before the first sync", heir.status("/readyz"), http.StatusServiceUnavailable)

	expect(t, c, "CLUSTER FAILOVER TAKEOVER", "+OK")
	// The old master is back in time to follow an empty node, if it were let.
	cluster{old}.relaunch(both)
	old.await("the old master follows", func() bool { return old.follows(heir) })
	cluster{old, heir}.settle()
	sameData(t, "the new master", want, heir.contents())
	if strings.Contains(heir.output(), "adopted the backend's data") {
		t.Errorf("the empty replica was adopted:\n%s", heir.output())
	}
	expectInSlot(t, heir.client(), 0, "RPUSH @list d", ":4\r")
	cluster{old, heir}.expectLogsCurrent()
	cluster{old, heir}.expectNoFindings()
}

// The reset empties the backend and makes it a master. The log must not bring the data back.
func testResetFollower(t *testing.T) {
	master, n := startFilledShard(t)
	want := master.contents()
	expect(t, n.client(), "CLUSTER RESET HARD", "+OK")
	n.id = n.ask("CLUSTER", "MYID")
	n.await("the proxy serves a master", func() bool {
		m := n.metrics()
		return m["backend_replica"] == 0 && m["ready"] == 1 && m["shadow_keys"] == 0
	})
	equal(t, "keys after the reset", n.do("DBSIZE"), "0")
	n.expectLogCurrent()

	// It starts a cluster of its own.
	both := victims{true, true}
	n.do("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	cluster{n}.crash(both)
	cluster{n}.relaunch(both)
	cluster{n}.settle()
	equal(t, "keys after a restart", n.do("DBSIZE"), "0")
	expectInSlot(t, n.client(), 0, "RPUSH @list new", ":1\r")
	n.expectLogCurrent()
	sameData(t, "its former master", want, master.contents())
}
