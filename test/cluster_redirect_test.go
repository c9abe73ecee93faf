package test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// oneKeyCommands take each route through the proxy, on a key that does not exist.
var oneKeyCommands = []string{
	"GET @k", "SET @k v", "SET @k v EX 100", "INCRBYFLOAT @k 1.1", "DEL @k", "SPOP @k", "PFADD @k a", "WATCH @k",
	"XADD @k MAXLEN ~ 5 * f v", "XTRIM @k MAXLEN ~ 5", "SORT @k STORE @k", "RESTORE @k 0 payload",
	`EVAL "return redis.call('SET', KEYS[1], 1)" 1 @k`, "FCALL note 2 @k @k id",
	"BLPOP @k 0", "BLMOVE @k @k LEFT RIGHT 0", "BZMPOP 0 1 @k MIN", "XREAD BLOCK 0 STREAMS @k $",
	"XREADGROUP GROUP g c BLOCK 0 STREAMS @k >",
}

// twoKeyCommands are formats for two keys, of which the first holds a list.
var twoKeyCommands = []string{
	"MGET %s %s", "MSET %s 1 %s 2", "DEL %s %s", "RENAME %s %s", "SORT %s ALPHA STORE %s",
	"BLPOP %s %s 0", "BLMOVE %s %s LEFT RIGHT 0", `EVAL "return redis.call('DEL', KEYS[1])" 2 %s %s`,
}

// expectNoTrace checks that what happens leaves no record in the log, and causes no doubt.
func (n *clusterNode) expectNoTrace(t *testing.T, happen func()) {
	t.Helper()
	records, doubts := n.records("i"), n.total("doubts_total")
	happen()
	if now := n.records("i"); !slices.Equal(now, records) {
		t.Errorf("the log has grown by %q", now[min(len(records), len(now)):])
	}
	equal(t, "doubts", n.total("doubts_total"), doubts)
}

// expectRedirected checks that n answers each command on slot with redirection, also in a transaction.
func (n *clusterNode) expectRedirected(t *testing.T, slot int, redirection string) {
	t.Helper()
	n.expectNoTrace(t, func() {
		for _, protocol := range []string{"2", "3"} {
			c := n.client()
			c.Must("HELLO", protocol)
			for _, command := range oneKeyCommands {
				expectInSlot(t, c, slot, command, redirection)
			}
			expect(t, c, "MULTI", "+OK")
			expectInSlot(t, c, slot, "SET @k v", redirection)
			expect(t, c, "EXEC", "-EXECABORT")
		}
	})
}

func (n *clusterNode) redirection(code string, slot int) string {
	return fmt.Sprintf("-%s %d %s\r\n", code, slot, n.addr)
}

func (n *clusterNode) awaitBlocked(clients int) {
	n.t.Helper()
	c := n.client()
	defer c.Close()
	n.await("the clients wait", func() bool { return c.Info("blocked_clients") == strconv.Itoa(clients) })
}

func TestClusterRedirections(t *testing.T) {
	t.Parallel()
	c := startMasters(t, 2, false)
	for _, n := range c {
		n.do("FUNCTION", "LOAD", clusterLibrary)
	}
	// Each has a slot of its own, which begins at a.
	for slot, test := range []struct {
		name string
		run  func(t *testing.T, a, b *clusterNode, slot int)
	}{
		{"MOVED", testMoved},
		{"ASK", testAsk},
		{"ASKING", testAsking},
		{"ASKING and a pop that waits", testAskingBlocked},
		{"CROSSSLOT", testCrossSlot},
		{"TRYAGAIN", testTryAgain},
		{"the slot moves under waiting clients", testSlotMovesUnderClients},
		{"sharded pubsub in RESP2", testShardedPubSub("2")},
		{"sharded pubsub in RESP3", testShardedPubSub("3")},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, c[0].within(t), c[1].within(t), slot) })
	}
	c.expectLogsCurrent()
	c.expectNoFindings()
}

// within returns the running node, for use by a subtest that does not restart it.
func (n *clusterNode) within(t *testing.T) *clusterNode {
	borrowed, p := *n, *n.proxy
	borrowed.proxy, p.t = &p, t
	return &borrowed
}

func testMoved(t *testing.T, a, b *clusterNode, slot int) {
	b.expectRedirected(t, slot, a.redirection("MOVED", slot))
	c := b.client()
	expect(t, c, "ASKING", "+OK")
	expectInSlot(t, c, slot, "SET @k v", a.redirection("MOVED", slot))
	expect(t, c, "SELECT 1", "-ERR SELECT is not allowed in cluster mode")

	// Writes on both sides of a redirected one keep their replies and their records.
	own := clusterSlots - 1
	replies, err := exchange(c, inSlot(own, "INCR @n"), inSlot(slot, "INCR @n"), inSlot(own, "INCR @n"))
	check(t, err)
	equal(t, "the pipeline", fmt.Sprint(replies), "[:1\r\n "+a.redirection("MOVED", slot)+" :2\r\n]")
}

func testAsk(t *testing.T, a, b *clusterNode, slot int) {
	writeSlotSample(a, slot)
	move := openSlot(a, b, slot)
	defer move.finish()
	a.expectRedirected(t, slot, b.redirection("ASK", slot))
	b.expectRedirected(t, slot, a.redirection("MOVED", slot))

	c, key := a.client(), slotTag(slot)+"list"
	expectInSlot(t, c, slot, "RPUSH @list d", ":4\r")
	expectInSlot(t, c, slot, "BLPOP @list 0", "*2\r")
	move.migrate(key)
	expectInSlot(t, c, slot, "RPUSH @list e", b.redirection("ASK", slot))
	equal(t, "the list in the source's log", a.logged()["0 "+key].Type, "")
	equal(t, "the list in the target's log", b.logged()["0 "+key].Value, `"b" "c" "d"`)

	expectInSlot(t, c, slot, `EVAL "return redis.call('DEL', KEYS[1])" 1 @hash`, ":1\r")
	expectInSlot(t, c, slot, "GETDEL @string", "$12\r\nlogged-value")
	a.expectLogCurrent()
}

func testAsking(t *testing.T, a, b *clusterNode, slot int) {
	move := openSlot(a, b, slot)
	defer move.finish()
	c, bystander, moved := b.client(), b.client(), a.redirection("MOVED", slot)
	asking := func(command, prefix string) {
		t.Helper()
		expect(t, c, "ASKING", "+OK")
		expectInSlot(t, bystander, slot, "SET @bystander 1", moved)
		expectInSlot(t, c, slot, command, prefix)
		expectInSlot(t, c, slot, "SET @twice 1", moved)
	}
	doubts := b.total("doubts_total")
	asking("SET @string v", "+OK")
	asking("GET @string", "$1\r\nv")
	asking("PING", "+PONG")
	asking("RPUSH @list c b a", ":3\r")
	asking("BLPOP @list 0", "*2\r")
	asking("BLPOP @empty 0.01", "*-1\r")
	asking(`EVAL "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[1])" 1 @script`, ":2\r")
	asking("FCALL note 2 @absent @missing id", "-TRYAGAIN")
	for i := range 3 {
		asking(fmt.Sprintf("XADD @stream MAXLEN ~ 1 %d-1 f v", i+1), "$3\r")
	}
	asking("XTRIM @stream MAXLEN ~ 0", ":3\r")

	run(t, c, "ASKING", "MULTI")
	expectInSlot(t, c, slot, "INCR @multi", "+QUEUED")
	expectInSlot(t, c, slot, "INCR @multi", "+QUEUED")
	expect(t, c, "EXEC", "*2\r\n:1\r\n:2\r\n")
	expectInSlot(t, c, slot, "SET @twice 1", moved)

	replies, err := exchange(c, []string{"ASKING"}, inSlot(slot, "INCR @piped"), inSlot(slot, "INCR @piped"),
		[]string{"ASKING"}, inSlot(slot, "INCR @piped"))
	check(t, err)
	equal(t, "the pipeline", fmt.Sprint(replies), "[+OK\r\n :1\r\n "+moved+" +OK\r\n :2\r\n]")
	equal(t, "doubts", b.total("doubts_total"), doubts)

	// Its result is read back, from a slot that the node does not own.
	asking("SORT @list ALPHA STORE @list", ":2\r")
	equal(t, "the list in the log", b.logged()["0 "+slotTag(slot)+"list"].Value, `"a" "b"`)
}

func testAskingBlocked(t *testing.T, a, b *clusterNode, slot int) {
	move := openSlot(a, b, slot)
	defer move.finish()
	waiter, c := b.client(), b.client()
	run(t, waiter, "ASKING")
	waiter.Send(inSlot(slot, "BLPOP @queue 0")...)
	b.awaitBlocked(1)
	run(t, c, "ASKING")
	expectInSlot(t, c, slot, "RPUSH @queue first second", ":2\r")
	contains(t, waiter.Receive().String(), "first")
	expectInSlot(t, waiter, slot, "LPOP @queue", a.redirection("MOVED", slot))
}

func testCrossSlot(t *testing.T, a, _ *clusterNode, slot int) {
	writeSlotSample(a, slot)
	c, list, other := a.client(), slotTag(slot)+"list", slotTag(1000)+"other"
	a.expectNoTrace(t, func() {
		for _, format := range twoKeyCommands {
			expectInSlot(t, c, slot, fmt.Sprintf(format, list, other), "-CROSSSLOT")
		}
		run(t, c, "MULTI", "DEL "+list, "SET "+other+" 1")
		expect(t, c, "EXEC", "-CROSSSLOT")
	})
}

func testTryAgain(t *testing.T, a, b *clusterNode, slot int) {
	here, there := slotTag(slot)+"here", slotTag(slot)+"there"
	source, target := a.client(), b.client()
	run(t, source, "RPUSH "+here+" a", "RPUSH "+there+" b")
	move := openSlot(a, b, slot)
	defer move.finish()
	move.migrate(there)
	a.expectNoTrace(t, func() {
		for _, format := range twoKeyCommands {
			expectInSlot(t, source, slot, fmt.Sprintf(format, here, there), "-TRYAGAIN")
		}
	})
	b.expectNoTrace(t, func() {
		for _, format := range twoKeyCommands {
			run(t, target, "ASKING")
			expectInSlot(t, target, slot, fmt.Sprintf(format, there, here), "-TRYAGAIN")
		}
	})
}

func testSlotMovesUnderClients(t *testing.T, a, b *clusterNode, slot int) {
	writeSlotSample(a, slot)
	staying := a.client()
	staying.Send(inSlot(1000, "BLPOP @queue 0")...)
	waiting := map[string]func() string{}
	for _, command := range []string{"BLPOP @queue 0", "BZPOPMIN @ranked 0", "XREAD BLOCK 0 STREAMS @feed $"} {
		c := a.client()
		c.Send(inSlot(slot, command)...)
		waiting[command] = func() string { return c.Receive().String() }
	}
	a.awaitBlocked(len(waiting) + 1)
	queued := a.client()
	run(t, queued, "MULTI", "SET "+slotTag(slot)+"string late")

	openSlot(a, b, slot).finish()
	for command, reply := range waiting {
		if got := reply(); got != b.redirection("MOVED", slot) {
			t.Errorf("%s: got %q", command, got)
		}
	}
	a.expectNoTrace(t, func() { expect(t, queued, "EXEC", b.redirection("MOVED", slot)) })
	a.do(inSlot(1000, "RPUSH @queue job")...)
	contains(t, staying.Receive().String(), "job")
}

func testShardedPubSub(protocol string) func(t *testing.T, a, b *clusterNode, slot int) {
	return func(t *testing.T, a, b *clusterNode, slot int) {
		channel := slotTag(slot) + "news"
		subscriber, stranger := a.client(), b.client()
		next := func() string {
			var words []string
			for element := range subscriber.Receive().Elements() {
				words = append(words, element.Text())
			}
			return strings.Join(words, " ")
		}
		run(t, subscriber, "HELLO "+protocol)
		run(t, stranger, "HELLO "+protocol)
		expect(t, stranger, "SSUBSCRIBE "+channel, a.redirection("MOVED", slot))
		expect(t, stranger, "SPUBLISH "+channel+" lost", a.redirection("MOVED", slot))
		expectInSlot(t, stranger, clusterSlots-1, "INCR @strangers", ":")
		expect(t, subscriber, "SSUBSCRIBE "+channel+" "+slotTag(1000), "-CROSSSLOT")

		a.expectNoTrace(t, func() {
			subscriber.Send("SSUBSCRIBE", channel)
			equal(t, "the confirmation", next(), "ssubscribe "+channel+" 1")
			equal(t, "receivers", a.do("SPUBLISH", channel, "hello"), "1")
			equal(t, "the message", next(), "smessage "+channel+" hello")
		})

		openSlot(a, b, slot).finish()
		equal(t, "the notice", next(), "sunsubscribe "+channel+" 0")
		// It is an ordinary client again.
		expectInSlot(t, subscriber, 1000, "RPUSH @unsubscribed "+protocol, ":")
		expect(t, subscriber, "PING", "+PONG")
		expect(t, subscriber, "SSUBSCRIBE "+channel, b.redirection("MOVED", slot))
	}
}
