package test

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestPubSub(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		c, publisher := w.pair(hello), w.pair(hello)
		publish := func() {
			publisher.same("PUBLISH news one", "SPUBLISH news two", "PUBLISH sport three", `PUBLISH nobody "a\r\nb"`,
				"MULTI", "INCR n", "PUBLISH news four", "EXEC", `EVAL "return redis.call('PUBLISH', 'news', 'five')" 0`,
				"PUBSUB NUMSUB news sport", "PUBSUB SHARDNUMSUB news", "PUBSUB NUMPAT", "PUBSUB CHANNELS n*", "PUBSUB CHANNELS _*", "PUBSUB SHARDCHANNELS")
		}
		for _, script := range []string{
			"INCR n; SUBSCRIBE news sport news", "PSUBSCRIBE n*; SSUBSCRIBE news",
			"PING; PING hello; GET n; INCR n; SELECT 0; BLPOP none 0.01; EVAL return 0; CLIENT GETNAME; NOSUCH; GET; SUBSCRIBE; WAIT 0 0",
			"PUBLISH sport myself", "MULTI; INCR n; PUBLISH sport myself; EXEC",
			"UNSUBSCRIBE sport unknown; UNSUBSCRIBE", "PUNSUBSCRIBE; PUNSUBSCRIBE; GET n", "SUNSUBSCRIBE; INCR n",
			"MULTI; INCR n; SUBSCRIBE news sport; EXEC", "RESET; INCR n",
		} {
			c.flow(strings.Split(script, "; ")...)
			publish()
			c.flow()
		}
		c.flow("SUBSCRIBE news")
		publish()
		c.hears("one", "four", "five")
		contains(t, c.flow("QUIT"), closed)
		w.expectSameData()
	})
}

func TestMessagesKeepTheirOrder(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(_ *testing.T, w twins, hello string) {
		c := w.pair(hello)
		c.flow("SUBSCRIBE news")
		var commands []string
		for i := range 200 {
			commands = append(commands, "INCR n", "PUBLISH news "+strconv.Itoa(i)+strings.Repeat("x", i*i%3000))
		}
		w.pair(hello).same(commands...)
		c.hears("199x")
	})
}

func TestLosingAChannelClosesItsSubscribers(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	admin := w.pair("ACL SETUSER ann on >pw &news ~* +@all")
	w.openLane("AUTH ann pw")
	subscriber, other := w.pair("AUTH ann pw"), w.pair("AUTH ann pw")
	subscriber.flow("SUBSCRIBE news sport", "INCR n", "PSUBSCRIBE *", "SUBSCRIBE news")
	other.same("PUBLISH sport denied", "PUBLISH news allowed")
	subscriber.hears("allowed")
	admin.same("ACL SETUSER ann resetchannels")
	subscriber.expectClosed()
	other.same("PUBLISH news denied", "INCR n")
}

func TestKeyspaceNotifications(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		c, writer := w.pair(hello), w.pair(hello)
		c.flow("PSUBSCRIBE __key*")
		writer.same("CONFIG GET notify-keyspace-events", "SET unheard 1")
		equal(t, "events while they are off", c.flow(), "")
		writer.same("CONFIG SET notify-keyspace-events KEA", "CONFIG GET notify-keyspace-events",
			"SET k v", "SET k v", "SETEX k 10000 v", "RENAME k r", "RPUSH l 2 1 3", "BLPOP l 1", "SORT l STORE sorted", "INCRBYFLOAT f 0.1",
			"XADD s MAXLEN ~ 1 1-1 f v", "MULTI", "SELECT 1", "HSET h f v", "EXEC", `EVAL "redis.call('DEL', 'h')" 0`)
		c.hears("__keyspace@0__:k", "__keyevent@0__:lpop", "__keyevent@1__:del")

		writer.same("CONFIG SET notify-keyspace-events Ex", "SET brief v PX 1")
		equal(t, "the expiry", c.proxied.Receive().String(), c.bare.Receive().String())
		equal(t, "events after the expiry", c.flow(), "")
		w.expectSameData()
	})
}

func TestTracking(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	w.openLane("HELLO 3")
	w.openLane()
	writer := w.pair()
	for _, mode := range []struct{ options, reads, invalidated string }{
		{"", "GET a; MGET b", "a"},
		{"", `EVAL "return redis.call('GET', 'a')" 0`, ""},
		{"", "MULTI; GET a; EXEC", "a"},
		{"NOLOOP", "GET a; INCR a; GET b", "b"},
		{"", "GET a; INCR a; GET b", "b"},
		{"BCAST", "INCR a", "user:1"},
		{"BCAST PREFIX user:", "GET a", "user:1"},
		{"OPTIN", "GET a; CLIENT CACHING YES; GET b; GET user:1", "b"},
		{"OPTIN", "CLIENT CACHING YES; MULTI; GET a; GET b; EXEC; GET user:1", "b"},
		{"OPTOUT", "CLIENT CACHING NO; GET a; GET b; CLIENT CACHING YES", "b"},
	} {
		for _, redirected := range []bool{false, true} {
			c := w.pair("HELLO 3")
			listener := c
			if redirected {
				c, listener = w.pair(), w.pair()
				id := listener.ids()
				listener.flow("SUBSCRIBE __redis__:invalidate")
				c.sameAbout(id, "CLIENT TRACKING ON REDIRECT <id> "+mode.options)
				c.sameAbout(id, "CLIENT GETREDIR")
			} else {
				c.same("CLIENT TRACKING ON "+mode.options, "CLIENT TRACKINGINFO")
			}
			// A broadcast leaves at the end of the server's cycle, perhaps behind a PING
			// that came in the same one.
			heard := func(side *redistest.Client, input string) []string {
				return slices.Concat(transcript(t, side, input), transcript(t, side, ""))
			}
			compare := func(c pair, commands ...string) string {
				got, want := heard(c.proxied, encode(commands...)), heard(c.bare, encode(commands...))
				sameFrames(t, fmt.Sprint(mode, " redirected: ", redirected, commands), got, want)
				return strings.Join(got, "")
			}
			compare(c, strings.Split(mode.reads, "; ")...)
			var all string
			for _, write := range []string{"INCR a", "INCR a", "INCR b", "INCR user:1", "FLUSHALL"} {
				writer.same(write)
				all += compare(listener)
			}
			contains(t, all, "invalidate", mode.invalidated+"\r\n")
			c.same("CLIENT TRACKING OFF", "GET a")
			writer.same("INCR a")
			equal(t, "messages after tracking ended", compare(listener), "")
			c.close()
			listener.close()
		}
	}
	w.pair("CLIENT TRACKING ON REDIRECT 999999", "CLIENT TRACKING ON PREFIX a", "CLIENT TRACKING ON OPTIN OPTOUT", "CLIENT CACHING YES", "CLIENT GETREDIR")
	w.expectSameData()
}

var monitorStamp = regexp.MustCompile(`^\+[\d.]+ \[(\d+) [\d.:]+\]|^\+[\d.]+`)

func TestMonitor(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		monitor, c := w.pair(hello, "MONITOR"), w.pair(hello)
		c.same("SET seen:k v", "GET seen:k", "SELECT 1", "MULTI", "INCR seen:n", "EXEC", "AUTH default own-secret", "ECHO 'seen: [a] b'")
		// A monitor may send commands too. The proxy's own reads show as well, and are left out here.
		lines := func(side *redistest.Client) (lines []string) {
			for _, line := range transcript(t, side, encode("MONITOR", "GET seen:k", "SELECT 0")) {
				if strings.Contains(line, "own-secret") {
					t.Errorf("MONITOR shows %q", line)
				}
				if !monitorStamp.MatchString(line) || (strings.Contains(line, `"seen:`) && !auditRead.MatchString(line)) {
					lines = append(lines, monitorStamp.ReplaceAllString(line, "$1"))
				}
			}
			return lines
		}
		got, want := lines(monitor.proxied), lines(monitor.bare)
		equal(t, "what the monitor saw", strings.Join(got, ""), strings.Join(want, ""))
		contains(t, strings.Join(got, ""), `0 "SET" "seen:k" "v"`, `1 "INCR" "seen:n"`)
		for _, side := range []*redistest.Client{monitor.proxied, monitor.bare} {
			contains(t, strings.Join(transcript(t, side, encode("RESET")), ""), "+RESET")
		}
		c.same("INCR seen:n")
		equal(t, "lines after RESET", monitor.flow(), "")
	})
}

var auditRead = regexp.MustCompile(`\] "(TYPE|PEXPIRETIME|DUMP)"`)

// Whoever waits for messages would otherwise wait for ever, or trust a stale cache.
func TestBackendRestartDisconnectsListeners(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	var listeners []*redistest.Client
	for _, state := range []string{
		"SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news", "HELLO 3; SUBSCRIBE news", "HELLO 3; CLIENT TRACKING ON; GET k", "MONITOR",
	} {
		c := p.client()
		run(t, c, strings.Split(state, "; ")...)
		listeners = append(listeners, c)
	}
	p.restartBackend(backend)
	for _, c := range listeners[:len(listeners)-1] {
		expectClosed(t, c)
	}
	contains(t, strings.Join(transcript(t, listeners[len(listeners)-1], ""), ""), closed)

	c := p.client()
	run(t, c, "SUBSCRIBE news")
	expect(t, p.client(), "PUBLISH news again", ":1")
	equal(t, "the message", c.Receive().At(2).Text(), "again")
}
