package test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// typedReads have replies whose form depends on the protocol.
var typedReads = []string{"HGETALL h", "ZSCORE z m", "SMEMBERS s", "GET nothing", "ZRANGE z 0 -1 WITHSCORES", "CONFIG GET maxmemory"}

func TestHello(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	w.openLane("HELLO 2")
	w.openLane("HELLO 3")
	other := w.pair("HSET h f v", "ZADD z 1.5 m", "SADD s m", "ACL SETUSER ann on >pw ~* +@all")
	c := w.pair()
	for _, hello := range []string{
		"HELLO", "HELLO 3", "HELLO", "HELLO 4", "HELLO x", "HELLO 2 NONSENSE", "HELLO 2 AUTH ann", "HELLO 2 AUTH ann wrong", "HELLO 2",
		"HELLO 3 AUTH ann pw SETNAME first", "HELLO 2 SETNAME 'two words'", "hello 2 setname second auth default any",
		"HELLO 3 SETNAME third AUTH ann wrong", "HELLO 3 AUTH ann pw SETNAME 'two words'",
	} {
		c.same(hello)
		c.flow(append([]string{"ECHO " + strconv.Quote(hello), "ACL WHOAMI", "CLIENT GETNAME", "INCR n"}, typedReads...)...)
		other.same(typedReads...)
	}
	c.same("HELLO 2", "MULTI", "HGETALL h", "HELLO 3", "HGETALL h", "EXEC", "HGETALL h")
	equal(t, "the id in HELLO", c.proxied.Must("HELLO").Field("id").Text(), c.ids().proxied)
	w.expectSameData()
}

func TestWatch(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		c, other := w.pair(hello), w.pair(hello)
		for _, between := range []string{
			"GET k", "SET k 1", "SET k 1", "SET elsewhere 1", "SETNX k 2", "EXPIRE k 10000", "RENAME elsewhere k", "DEL k", "DEL k",
			`EVAL "redis.call('SET', 'k', 3)" 0`, "SWAPDB 0 1", "RPUSH k a b", "BLPOP k 1", "FLUSHALL",
		} {
			c.same("WATCH k unused", "TYPE k")
			other.same(between)
			// Watching is one client's own.
			other.same("MULTI", "INCR theirs", "EXEC", "UNWATCH")
			c.same("MULTI", "INCR n", "EXEC")
		}
		for _, release := range [][]string{{"UNWATCH"}, {"MULTI", "DISCARD"}, {"MULTI", "EXEC"}, {"RESET", hello}, {"EXEC"}, {"DISCARD"}, {"SELECT 1", "SELECT 0"}} {
			c.same("WATCH k")
			c.same(release...)
			other.same("INCR k")
			c.same("MULTI", "INCR n", "EXEC")
		}
		c.same("INCR k", "WATCH k", "MULTI", "INCR n", "EXEC", "WATCH k", "INCR k", "MULTI", "INCR n", "EXEC", "MULTI", "WATCH k", "EXEC", "WATCH")

		c.same("SET brief 1 PX 300", "WATCH brief")
		w.await("the key has expired", func() bool {
			return other.bare.Must("GET", "brief").IsNull() && other.proxied.Must("GET", "brief").IsNull()
		})
		c.same("MULTI", "INCR n", "EXEC")
		w.expectSameData()
	})
}

func TestOptimisticLockingLosesNoUpdate(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	l := newLoad(p)
	var commits atomic.Int64
	for range 4 {
		c := p.client()
		l.add(c, func() error {
			replies, err := exchange(c, []string{"WATCH", "k"}, []string{"STRLEN", "k"})
			if err != nil {
				return err
			}
			n, _ := replies[1].Int()
			if replies, err = exchange(c, []string{"MULTI"}, []string{"SET", "k", strings.Repeat("x", int(n+1))}, []string{"EXEC"}); err == nil && !replies[2].IsNull() {
				commits.Add(1)
			}
			return err
		})
	}
	p.await("many have committed", func() bool { return commits.Load() > 100 })
	l.stop()
	expect(t, p.client(), "STRLEN k", fmt.Sprintf(":%d\r", commits.Load()))
	p.expectLogIsBackend(backend)
}

func TestReset(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	w.openLane()
	other := w.pair("HSET h f v", "ACL SETUSER ann on >pw ~* &* +@all")
	for _, state := range []string{
		"SELECT 3", "HELLO 3", "AUTH ann pw", "CLIENT SETNAME me", "MULTI; INCR dropped", "WATCH n", "SUBSCRIBE news; PSUBSCRIBE n*; SSUBSCRIBE news",
		"CLIENT REPLY OFF", "CLIENT REPLY SKIP", "HELLO 3; CLIENT TRACKING ON; GET n", "CLIENT NO-EVICT ON", "MULTI; RESET extra",
	} {
		c := w.pair()
		c.flow(append(strings.Split(state, "; "), "RESET", "HGETALL h", "ACL WHOAMI", "CLIENT GETNAME", "CLIENT TRACKINGINFO", "EXEC")...)
		other.same("INCR n", "PUBLISH news hello", "SPUBLISH news hello")
		c.flow("MULTI", "INCR n", "EXEC", "INCR n")
	}
	c := w.pair("INCR n")
	other.same("CONFIG SET requirepass pw")
	c.same("INCR n", "RESET", "INCR n", "AUTH pw", "INCR n")
	w.expectSameData("AUTH pw")
}

func TestClientNamesAndIDs(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		a, b := w.pair(hello), w.pair(hello)
		id := a.ids()
		a.same("CLIENT GETNAME", "CLIENT SETNAME ann", "CLIENT SETNAME 'two words'", "CLIENT SETNAME", "INCR n", "CLIENT GETNAME")
		b.same("CLIENT GETNAME", "MULTI", "CLIENT SETNAME bob", "CLIENT GETNAME", "EXEC", "CLIENT GETNAME", "CLIENT SETNAME ''", "CLIENT GETNAME")
		a.same("CLIENT SETINFO LIB-NAME mine", "CLIENT SETINFO lib-ver 1.2", "CLIENT SETINFO colour red", "CLIENT SETINFO lib-name 'two words'", "SELECT 2")
		for _, c := range []pair{a, b} {
			got, want := c.proxied.Must("CLIENT", "INFO").Text(), c.bare.Must("CLIENT", "INFO").Text()
			for _, field := range strings.Fields(want) {
				if name, _, _ := strings.Cut(field, "="); slices.Contains(split("name db flags sub psub multi cmd user resp redir lib-name lib-ver"), name) {
					contains(t, strings.TrimSpace(got)+" ", " "+field+" ")
				}
			}
			contains(t, got, "id="+c.ids().proxied+" ", " addr="+c.proxied.Conn.LocalAddr().String()+" ")
		}
		equal(t, "a client's id, later", a.ids(), id)
		if b.ids().proxied == id.proxied {
			t.Error("two clients have one id")
		}
	})
}

func TestClientReply(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		c := w.pair(hello)
		for _, script := range []string{
			"CLIENT REPLY OFF; INCR n; GET n; NOSUCH; SET n; SADD s a; SPOP s; CLIENT REPLY ON; GET n",
			"CLIENT REPLY SKIP; INCR n; INCR n", "CLIENT REPLY SKIP; CLIENT REPLY SKIP; INCR n; INCR n", "CLIENT REPLY SKIP; CLIENT REPLY ON; INCR n",
			"CLIENT REPLY OFF; CLIENT REPLY SKIP; INCR n; INCR n; CLIENT REPLY ON", "CLIENT REPLY SKIP; NOSUCH; INCR n",
			"CLIENT REPLY MAYBE; CLIENT REPLY; CLIENT REPLY ON",
			"CLIENT REPLY OFF; MULTI; INCR n; SELECT 1; EXEC; INCR n; SELECT 0; CLIENT REPLY ON",
			"CLIENT REPLY SKIP; MULTI; INCR n; EXEC", "CLIENT REPLY SKIP; INFO persistence; CLIENT REPLY SKIP; CONFIG GET appendfsync; GET n",
			`CLIENT REPLY OFF; EVAL "return redis.call('INCR', 'n')" 0; RPUSH l a; BLPOP l 1; BLPOP l 0.01; WAIT 0 0; CLIENT REPLY ON; GET n`,
			"CLIENT REPLY OFF; SUBSCRIBE news; UNSUBSCRIBE news; CLIENT REPLY ON",
		} {
			c.flow(strings.Split(script, "; ")...)
		}
		// A bare server closes after writing the reply, and so never does here.
		equal(t, "a silent QUIT", strings.Join(transcript(t, c.proxied, encode("CLIENT REPLY OFF", "QUIT")), ""), closed)
		w.expectSameData()
	})
}

func TestOddInputShiftsNobodysReplies(t *testing.T) {
	t.Parallel()
	inEachProtocol(t, func(t *testing.T, w twins, hello string) {
		l := newLoad(w.proxy)
		l.addBystanders()
		w.pair("SELECT 9", "SET bystander 0")
		for _, input := range []string{
			"CLIENT REPLY OFF\r\nINCR n\r\nCLIENT REPLY ON\r\n", "CLIENT REPLY SKIP\r\n*0\r\nINCR n\r\n",
			"REPLCONF ACK 0\r\n", "REPLCONF GETACK *\r\n", "replconf listening-port 1 ack 5\r\n", "REPLCONF\r\n", "REPLCONF ACK\r\n",
			"*0\r\n", "*-1\r\n", "\r\n\n \r\n", "*1\r\n$0\r\n\r\n", "*1\r\n$4\r\nA\r\nB\r\n", "CONFIG|GET dir\r\n",
			"UNSUBSCRIBE\r\nPUNSUBSCRIBE a b c\r\nSUNSUBSCRIBE\r\n", "SUBSCRIBE a b c\r\n", "MULTI\r\nSUBSCRIBE a b\r\nEXEC\r\n",
			"DEBUG PROTOCOL attrib\r\nDEBUG PROTOCOL push\r\nDEBUG PROTOCOL bignum\r\nDEBUG PROTOCOL verbatim\r\n",
			encode(`EVAL "return {ok=ARGV[1]}" 0 "a\r\n+b"`, `EVAL "return {err=ARGV[1]}" 0 "a\r\n-b"`),
			"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nINCR n\r\n", "Host: localhost\r\nINCR n\r\n", "QUIT\r\nINCR n\r\n",
		} {
			// In RESP2 it shares the bystanders' lane.
			c := w.pair(hello, "SELECT 9", "INCR n")
			before := l.commands.Load()
			c.flowRaw(input, input+"INCR n\r\n")
			w.await("the bystanders have gone on", func() bool { return t.Failed() || l.commands.Load() > before+4 })
			c.close()
		}
		// Redis drops the replies that it has not yet sent when it meets the header.
		c := w.pair(hello, "SELECT 9")
		for _, side := range []*redistest.Client{c.proxied, c.bare} {
			contains(t, strings.Join(transcript(t, side, "GET / HTTP/1.1\r\nHost: localhost\r\n\r\nINCR n\r\n"), ""), closed)
		}
		l.stop()
		w.pair("SELECT 9", "DEL bystander")
		w.expectSameData()
	})
}

// A bare server can pass the line break on, and so give two replies to one command.
func TestLineBreakInAScriptsErrorShiftsNobodysReplies(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	l := newLoad(p)
	l.addBystanders()
	l.await(20, 0)
	c := p.client()
	run(t, c, "SELECT "+tallyDatabase)
	c.Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('fail', function(keys, args) redis.call('INCR', 'n') error(args[1]) end)\n"+
		"redis.register_function{function_name='fail_ro', callback=function(keys, args) error(args[1]) end, flags={'no-writes'}}")
	for _, command := range []string{
		`EVAL "redis.call('INCR', 'n') error(ARGV[1])" 0`, `EVAL "error({err=ARGV[1]})" 0`, `EVAL "return _G[ARGV[1]]" 0`,
		`EVAL_RO "error(ARGV[1])" 0`, `EVAL "#!lua flags=no-writes\nerror(ARGV[1])" 0`, "FCALL fail 0", "FCALL fail_ro 0", "FCALL_RO fail_ro 0",
	} {
		command += ` "first\r\n-second"`
		for _, input := range []string{encode(command), encode("MULTI", command, "INCR n", "EXEC")} {
			frames := strings.Join(transcript(t, c, input), "")
			contains(t, frames, "first", "second")
			if strings.Contains(frames, closed) {
				t.Fatalf("%q closed the connection", input)
			}
			l.await(4, 0)
		}
	}
	l.stop()
	p.expectLogIsBackend(backend)
}

func TestStrangerGetsNothingThroughAnothersLogin(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	w.openLane()
	member := w.pair("SET k secret", "RPUSH queue secret", "XADD stream 1-1 f secret", `SCRIPT LOAD "return 1"`, "CONFIG SET requirepass pw")
	id := member.ids()
	stranger := w.pair()
	stranger.same("GET k", "DEL k", "BLPOP queue 0", "BLPOP empty 0", "XREAD BLOCK 0 STREAMS stream 0", "XREAD BLOCK 0 STREAMS stream $",
		`EVAL "return redis.call('GET', 'k')" 0`, "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0", "EVALSHA "+strings.Repeat("0", 40)+" 0",
		"SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db", "SCRIPT FLUSH", "FUNCTION LIST", "FUNCTION DUMP", "FCALL f 0", libraryChanges[0],
		"SUBSCRIBE news", "MONITOR", "WATCH k", "CLIENT LIST", "CLIENT GETNAME", "CLIENT REPLY OFF", "CLIENT TRACKING ON", "CLIENT KILL TYPE normal",
		"WAIT 0 0", "INFO", "CONFIG GET appendfsync", "BGREWRITEAOF", "SAVE", "REPLCONF ACK 0", "HELLO 3", "RESET", "GET k", "NOSUCH", "GET")
	expect(t, stranger.proxied, "WAITAOF 0 0 0", "-NOAUTH") // which Redis 7.0 lacks
	stranger.sameAbout(id, "CLIENT KILL ID <id>")
	stranger.sameAbout(id, "CLIENT UNBLOCK <id>")
	member.same("EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0")
	w.expectSameData("AUTH pw")
}

func TestChangingAUserUnderLoad(t *testing.T) {
	t.Parallel()
	for change, outcome := range map[string]string{
		"ACL SETUSER ann -incr": "-NOPERM", "ACL SETUSER ann resetkeys": "-NOPERM", "ACL DELUSER ann": closed,
		"ACL SETUSER ann off": ":", "ACL SETUSER ann resetpass >other": ":",
	} {
		t.Run(change, func(t *testing.T) {
			t.Parallel()
			w := startTwins(t)
			admin := w.pair("ACL SETUSER ann on >pw ~* +@all")
			w.openLane("AUTH ann pw")
			idle := w.pair("AUTH ann pw")
			l := newLoad(w.proxy)
			l.addBystanders()
			busy := newLoad(w.proxy)
			if outcome == closed {
				busy.expectCrash()
			}
			var changed atomic.Bool
			for range 3 {
				c := w.pair("AUTH ann pw").proxied
				busy.add(c, func() error {
					late := changed.Load()
					replies, err := exchange(c, []string{"INCR", "busy"}, []string{"INCR", "busy"})
					if err == nil && late && !strings.HasPrefix(replies[0].String(), outcome) {
						return fmt.Errorf("%w: %q after the change", errWrong, replies)
					}
					busy.commands.Add(1)
					return err
				})
			}
			busy.await(100, 0)
			admin.same(change)
			changed.Store(true)
			contains(t, idle.flow("INCR n"), outcome)
			w.pair("AUTH ann pw", "ACL WHOAMI", "INCR n")
			l.await(40, 0)
			busy.stop()

			// A new user of the same name inherits no connection.
			admin.same("ACL DELUSER ann", "ACL SETUSER ann on >pw ~n +@all")
			contains(t, idle.flow("INCR n"), closed)
			for range 3 {
				w.pair("AUTH ann pw", "INCR n", "INCR busy")
			}
			l.stop()
			w.expectLogIsBackend(w.backend)
		})
	}
}
