package proxy

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// play runs a scene and returns every reply. A line names a client, then:
//
//	a: COMMANDS   sends them in one write, parted by ";", and reads their replies
//	a> COMMANDS   sends them, and waits until one more client is blocked
//	a<            reads the reply that ends the wait
//	a+            reads a further reply
//	a-            closes the blocked client, and waits until that is noticed
//
// $a stands for the id of client a.
func play(t *testing.T, addr, scene string) []string {
	t.Helper()
	observer := redistest.Dial(t, addr)
	observer.Must("FLUSHALL")
	clients := map[byte]*redistest.Client{}
	var ids []string
	for _, name := range []byte("abcd") {
		clients[name] = redistest.Dial(t, addr)
		defer clients[name].Close()
		ids = append(ids, "$"+string(name), clients[name].Must("CLIENT", "ID").Text())
	}
	blocked := 0
	await := func(line string) {
		redistest.Eventually(t, fmt.Sprint(blocked, " are blocked at ", line), func() bool {
			return observer.Info("blocked_clients") == strconv.Itoa(blocked)
		})
	}
	await("the start")
	var replies []string
	for line := range strings.Lines(strings.TrimSpace(scene)) {
		line = strings.TrimSpace(line)
		c, commands := clients[line[0]], strings.Split(strings.NewReplacer(ids...).Replace(line[2:]), ";")
		receive := func() { replies = append(replies, fmt.Sprintf("%.60s → %q", line, c.Receive())) }
		switch line[1] {
		case ':':
			c.SendRaw(strings.Join(commands, "\r\n") + "\r\n")
			for range commands {
				receive()
			}
		case '>':
			c.SendRaw(strings.Join(commands, "\r\n") + "\r\n")
			blocked++
			await(line)
		case '<':
			receive()
			blocked--
		case '+':
			receive()
		case '-':
			c.Close()
			blocked--
			await(line)
		}
	}
	return replies
}

var blockingScenes = map[string]string{
	"data at hand": `
		a: RPUSH l 1 2 3 4 5 6 7; ZADD z 1 a 2 b 3 c 4 d; SET s x
		a: BLPOP none l 0; BRPOP l 0; BRPOPLPUSH l m 0; BLMOVE l m LEFT RIGHT 0; BLMPOP 0 2 none l RIGHT COUNT 2
		a: BZPOPMIN none z 0; BZPOPMAX z 0; BZMPOP 0 1 z MIN COUNT 5; BLPOP s l 0; BLMOVE l s LEFT LEFT 0`,
	"errors": `
		a: BLPOP k -1; BLPOP k x; BLPOP k; BLMOVE a b UP LEFT 0; BLMPOP 0 0 k LEFT; BLMPOP 0 2 k LEFT; BLMPOP 0 1 k LEFT COUNT 0
		a: BZMPOP 0 1 k LEFT; BZMPOP x 1 k MIN; BLMPOP 0 1 k LEFT COUNT 1 COUNT 1; BLPOP k 1e300
		a: XREAD BLOCK x STREAMS s 0; XREAD BLOCK -1 STREAMS s 0; XREAD BLOCK 0 STREAMS s; XREAD BLOCK 0 STREAMS s bad
		a: XREAD BLOCK 0 STREAMS s t $; XREADGROUP GROUP g c BLOCK 0 STREAMS s >; XREAD BLOCK 0 STREAMS s >`,
	"timeouts": `
		a: BLPOP k 0.01; BRPOPLPUSH k m 0.01; BZMPOP 0.01 1 k MIN; XREAD BLOCK 10 STREAMS s $; PING
		a: MULTI; BLPOP k 0; BLMOVE k m LEFT LEFT 0; XREAD BLOCK 0 STREAMS s $; EXEC`,
	"order of arrival": `
		a> BLPOP k 0
		b> BRPOP other k 0
		c> BLMPOP 0 1 k LEFT COUNT 2
		d: RPUSH k 1 2 3 4 5; LRANGE k 0 -1
		a<
		b<
		c<`,
	"a pipelined pop does not jump the queue": `
		a> BLPOP k 0
		b: RPUSH k 1; LPOP k; EXISTS k; DBSIZE
		a<`,
	"a script fills a key that it did not declare": `
		a> BLPOP k 0
		b: EVAL "return redis.call('rpush','k','x')" 0; LPOP k
		a<`,
	"a transaction is seen whole": `
		a> BLPOP k 0
		b: MULTI; RPUSH k 1; DEL k; EXEC; SET k string; DEL k
		b: MULTI; RPUSH k 1; LPUSH k 2; EXEC; LLEN k
		a<`,
	"a chain of moves": `
		a> BLMOVE one two LEFT LEFT 0
		b> BRPOPLPUSH two three 0
		c> BLPOP three 0
		d: RPUSH one x; DBSIZE
		a<
		b<
		c<`,
	"keys that arrive whole": `
		a> BLPOP k 0
		b> BZPOPMIN k 0
		d: RPUSH t 1; RENAME t k
		a<
		d: ZADD t 1 m; ZUNIONSTORE k 1 t
		b<
		a> BLPOP k 0
		d: SELECT 1; RPUSH k 2; SWAPDB 0 1; SELECT 0
		a<
		a> BLPOP k 0
		d: RPUSH u 3; SORT u STORE k; EXISTS k
		a<`,
	"what is pipelined behind it waits": `
		a> BLPOP k 0; GET v
		b: SET v later; RPUSH k 1
		a<
		a+`,
	"a client that left takes nothing": `
		a> BLPOP k 0
		b> BLPOP k 0
		a-
		c: RPUSH k 1 2; LRANGE k 0 -1
		b<`,
	"unblocked and killed": `
		a> BLPOP k 0
		b> XREAD BLOCK 0 STREAMS s $
		d: CLIENT UNBLOCK $a; CLIENT UNBLOCK $b ERROR; CLIENT UNBLOCK $c
		a<
		b<
		c> BLPOP k 0
		d: CLIENT KILL ID $c; RPUSH k 1; LLEN k`,
	"the ACL is that of the command sent": `
		d: ACL SETUSER popper reset on nopass ~k +blpop; ACL SETUSER twin reset on nopass ~* +lpop +lmpop
		a: AUTH popper x; BLPOP secret 0; BRPOP k 0
		b: AUTH twin x; BLPOP k 0
		a> BLPOP k 0
		d: RPUSH k 1 2
		a<
		b: BLPOP k 0
		a: BLPOP k 0`,
	"a full server still drains": `
		a: RPUSH k 1 2; CONFIG SET maxmemory 1; BLPOP k 0; BRPOP k 0; BLPOP k 0.01; CONFIG SET maxmemory 0`,
	"stream readers": `
		d: XADD s 1-1 f v
		a> XREAD BLOCK 0 STREAMS s $
		b> XREAD COUNT 1 BLOCK 0 STREAMS t s 0 1-1
		c> XREAD BLOCK 0 STREAMS s 5
		d: XADD s 2-1 f v; XADD s 3-1 f v
		a<
		b<
		d: XADD s 6-1 f v
		c<`,
	"group readers": `
		d: XGROUP CREATE s g $ MKSTREAM
		a> XREADGROUP GROUP g a BLOCK 0 STREAMS s >
		b> XREADGROUP GROUP g b BLOCK 0 NOACK STREAMS s >
		c> XREADGROUP GROUP g c BLOCK 0 STREAMS s >
		d: XADD s 1-1 f v; XADD s 2-1 f v; XPENDING s g
		a<
		b<
		d: XGROUP DESTROY s g
		c<
		d: XGROUP CREATE s g $
		a> XREADGROUP GROUP g a BLOCK 0 STREAMS s >
		d: DEL s
		a<`,
}

func TestBlockingCommandsBehaveAsInRedis(t *testing.T) {
	t.Parallel()
	bare := redistest.Start(t, "--hz", "100")
	r := newRig(t, nil)
	for name, scene := range blockingScenes {
		for _, protocol := range []string{"2", "3"} {
			scene := strings.ReplaceAll("a: HELLO N\nb: HELLO N\nc: HELLO N\nd: HELLO N", "N", protocol) + scene
			t.Run(name+" in RESP"+protocol, func(t *testing.T) {
				want, got := play(t, bare.Addr, scene), play(t, r.settings.Listen, scene)
				// The replies to HELLO hold the ids.
				for i := 4; i < len(want); i++ {
					if got[i] != want[i] {
						t.Errorf("\n got %s\nwant %s", got[i], want[i])
					}
				}
			})
		}
	}
	r.logEqualsBackend()
}

func TestEveryElementGoesToExactlyOneOfManyWorkers(t *testing.T) {
	t.Parallel()
	const sleepers, workers, jobs = 1000, 20, 2000
	r := newRig(t, nil)
	observer := r.client()
	for i := range sleepers {
		r.client().Send("BLPOP", "idle"+strconv.Itoa(i), "0")
	}
	redistest.Eventually(t, "all are blocked", func() bool { return observer.Info("blocked_clients") == strconv.Itoa(sleepers) })
	if n := r.backend.Client(t).Info("blocked_clients"); n != "0" {
		t.Errorf("%s clients wait in the backend", n)
	}

	var group sync.WaitGroup
	for i := range workers {
		c := r.client()
		group.Go(func() {
			for {
				reply, err := c.Try("BLMOVE", "jobs", "done", "LEFT", "RIGHT", []string{"0", "0.003"}[i%2])
				if err != nil || reply.IsError() {
					t.Errorf("a worker got %q, %v", reply, err)
				}
				if err != nil || reply.Text() == "stop" {
					return
				}
			}
		})
	}
	var want []string
	for i := range jobs + workers {
		want = append(want, strconv.Itoa(i))
		if i >= jobs {
			want[i] = "stop"
		}
		observer.Must("RPUSH", "jobs", want[i])
	}
	group.Wait()
	for i, job := range observer.Must("LRANGE", "done", "0", "-1").Slice() {
		if want[i] != job.Text() {
			t.Fatalf("job %d is %s", i, job.Text())
		}
	}
	observer.Send("LLEN", "done")
	expect(t, observer, ":"+strconv.Itoa(jobs+workers))
	r.logEqualsBackend()
}

func TestABlockedClientOutlivesTheIdleTimeoutButNotTheBackend(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--timeout", "1")
	blocked, idle := r.client(), r.client()
	blocked.Send("BLPOP", "k", "0")
	expectClosed(t, idle)
	time.Sleep(time.Second)
	r.client().Must("RPUSH", "k", "v")
	expect(t, blocked, strings.TrimSuffix(string(resp.AppendCommand(nil, "k", "v")), "\r\n"))
	blocked.Send("BLPOP", "k", "0")
	observer := r.client()
	redistest.Eventually(t, "it is blocked", func() bool { return observer.Info("blocked_clients") == "1" })
	r.backend.Restart()
	expectClosed(t, blocked)
}

func TestAClientThatLeavesBeforeItsPopIsTriedTakesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(4)
	c[0].Send("BLPOP", "k", "0")
	redistest.Eventually(t, "one is blocked", func() bool { return c[3].Info("blocked_clients") == "1" })
	c[3].Must("CLIENT", "PAUSE", "600000", "WRITE")
	c[1].Send("RPUSH", "k", "1", "2")
	redistest.Eventually(t, "the push is paused", func() bool { return c[3].Info("blocked_clients") == "2" })
	c[2].Send("BLPOP", "k", "0")
	c[2].Close()
	redistest.Eventually(t, "it has left", func() bool { return r.server.Report().Clients == 3 })
	c[3].Must("CLIENT", "UNPAUSE")
	c[1].Send("LRANGE", "k", "0", "-1")
	expect(t, c[1], ":2", "*1\r\n$1\r\n2")
}
