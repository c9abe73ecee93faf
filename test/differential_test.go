package test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// step is something to send, and the number of frames that it draws.
type step struct {
	input  string
	frames int
}

func commandStep(args ...string) step { return step{string(resp.AppendCommand(nil, args...)), 1} }

// phrases leave a connection as they found it. A command that draws any number of
// frames but one has that number in front.
var phrases = []string{
	"2:SUBSCRIBE a b; PING; GET str:0; PSUBSCRIBE p*; 2:UNSUBSCRIBE b a; PUNSUBSCRIBE",
	"SSUBSCRIBE a; INCR num:0; SUNSUBSCRIBE; UNSUBSCRIBE",
	"PUBLISH a message; SPUBLISH a message; PUBSUB NUMSUB a; PUBSUB NUMPAT",
	"0:CLIENT REPLY OFF; 0:INCR num:0; 0:LPOP list:0; 0:NOSUCH; CLIENT REPLY ON",
	"0:CLIENT REPLY SKIP; 0:RPUSH list:0 skipped; LLEN list:0",
	"0:REPLCONF ACK 0; 0:; ECHO ''; PING a b",
	"NOSUCH a b; '' a; GET; GET a b; OBJECT; OBJECT NOSUCH k; XGROUP NOSUCH; CLIENT NOSUCH; CONFIG; SELECT 99; SELECT x",
	"EXEC; DISCARD; MULTI; MULTI; WATCH k; EXEC",
	"MULTI; INCR num:0; NOSUCH; EXEC", "MULTI; INCR num:0; SET k; EXEC", "MULTI; BLPOP none 0; BZPOPMIN none 0; XREAD BLOCK 0 STREAMS none $; EXEC",
	"BLPOP k soon; BLPOP k -1; BLMOVE a b UP DOWN 0; BLMPOP 0 0 k LEFT; BZMPOP 0 1 k MIN COUNT 0; XREAD BLOCK x STREAMS k 0; XREAD BLOCK 0 STREAMS k",
	"CLIENT SETNAME me; CLIENT GETNAME; ACL WHOAMI; AUTH default any; COMMAND GETKEYS SET k v; WAIT 0 0",
	`EVAL "return {1, 2.5, 'a', true, false, {ok='fine'}, {err='bad'}, {double=0.3}, {map={a=1}}, {set={a=true}}, nil, 3}" 0`,
	`EVAL "return {KEYS, ARGV, #KEYS}" 2 a b c; EVAL "return" 0; EVAL "return redis.status_reply('X')" 0; EVAL "return redis.error_reply('MY own')" 0`,
	`EVAL "redis.call('INCR', 'halfway')\nlocal x = nil + 1" 0; EVAL "redis.call('INCR', 'halfway')\n\nerror('thrown')" 0; EVAL "error({err='MY table'})" 0`,
	`EVAL "return redis.call('NOSUCH')" 0; EVAL "return redis.call()" 0; EVAL "return redis.pcall('SET', 'k', {})" 0; EVAL "return unknown" 0; EVAL "leak = 1" 0`,
	`EVAL "not lua" 0; EVAL "return 1" 2 k; EVAL "return 1" -1; EVAL "return 1" x; EVAL "#!nosuch\nreturn 1" 0; EVALSHA ffff 0; FCALL nosuch 0`,
	`EVAL_RO "return redis.call('GET', 'str:0')" 0; EVAL_RO "return redis.call('DEL', 'str:0')" 0; FCALL_RO interpret 0; EVAL "#!lua flags=no-writes\nreturn redis.call('DEL', 'k')" 0`,
	`EVAL "redis.call('SELECT', 1) return redis.call('INCRBYFLOAT', 'fraction', 0.1)" 0; GET fraction`,
	`SCRIPT LOAD "return 1"; EVALSHA E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0; SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db ffff; SCRIPT LOAD "not lua"; SCRIPT KILL`,
	`SCRIPT FLUSH; EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0; SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db`,
	`FUNCTION LIST LIBRARYNAME passing WITHCODE; FUNCTION LIST LIBRARYNAME interpreter; FUNCTION STATS; FUNCTION KILL; FUNCTION LOAD "no shebang"; FUNCTION LOAD "#!lua name=bad\nnot lua"`,
}

func phraseSteps(phrase string) (steps []step) {
	for command := range strings.SplitSeq(phrase, "; ") {
		frames := 1
		if command[1] == ':' {
			frames, command = int(command[0]-'0'), command[2:]
		}
		steps = append(steps, step{encode(command), frames})
	}
	return steps
}

// talker makes up what one client says.
type talker struct {
	dice   *rand.Rand
	source *traffic.Generator
}

// data returns a command whose reply and effect depend only on the data. The
// concurrent tests cover those that are left out here.
func (k *talker) data() []string {
	for {
		args := k.source.Next()
		has := func(words ...string) bool {
			return slices.ContainsFunc(args[2:], func(arg string) bool { return slices.Contains(words, strings.ToUpper(arg)) })
		}
		switch strings.ToUpper(args[0]) {
		case "SPOP":
			continue
		case "EXPIRE", "PEXPIRE", "HEXPIRE", "HPEXPIRE":
			// The same TTL twice is a later deadline only if a millisecond has passed.
			if has("GT", "LT") {
				continue
			}
		}
		return args
	}
}

func (k *talker) command() step {
	switch n := k.dice.IntN(100); {
	case n < 15:
		return commandStep(scripted(k.dice, k.data)...)
	case n < 17:
		return commandStep(split(pick(k.dice, libraryChanges...))...)
	case n < 21:
		return commandStep(split(pick(k.dice, wakingCommands...))...)
	case n < 23:
		return commandStep("SELECT", strconv.Itoa(k.dice.IntN(2)))
	}
	return commandStep(k.data()...)
}

func (k *talker) next() []step {
	switch n := k.dice.IntN(100); {
	case n < 5:
		return phraseSteps(pick(k.dice, phrases...))
	case n < 6:
		return []step{commandStep(blockingCommand(k.dice)...)}
	case n < 14:
		var steps []step
		if n < 9 {
			steps = append(steps, commandStep("WATCH", "str:0", "list:0", "zset:0", "num:0"), k.command(), k.command())
		}
		steps = append(steps, step{"multi\r\n", 1})
		for range k.dice.IntN(5) {
			steps = append(steps, k.command())
		}
		return append(steps, commandStep(pick(k.dice, "EXEC", "EXEC", "EXEC", "DISCARD")))
	}
	return []step{k.command()}
}

// compare sends steps to both, in one piece or each after the replies to the last.
func (c pair) compare(steps []step, pipelined bool) {
	c.t.Helper()
	sides := []*redistest.Client{c.proxied, c.bare}
	if pipelined {
		var input strings.Builder
		for _, s := range steps {
			input.WriteString(s.input)
		}
		for _, side := range sides {
			side.SendRaw(input.String())
		}
	}
	for i, s := range steps {
		if !pipelined {
			for _, side := range sides {
				side.SendRaw(s.input)
			}
		}
		for range s.frames {
			want := c.bare.Receive()
			if got, err := c.proxied.TryReceive(); err != nil || got.String() != want.String() {
				var before []string
				for _, earlier := range steps[max(0, i-5):i] {
					before = append(before, earlier.input)
				}
				c.t.Fatalf("%.1500q\n got  %.1000q, %v\n want %.1000q\n after %.600q", s.input, got, err, want, before)
			}
		}
	}
	equal(c.t, "frames left over", c.flow(), "")
}

func TestSameRepliesAsABareServer(t *testing.T) {
	t.Parallel()
	for seed := range uint64(8) {
		protocol, pipelined, onLane := 2+seed&1, seed&2 != 0, seed&4 != 0
		t.Run(fmt.Sprintf("RESP%d,pipelined=%v,lane=%v", protocol, pipelined, onLane), func(t *testing.T) {
			t.Parallel()
			w, hello := startTwins(t, "--hz", "500"), fmt.Sprint("HELLO ", protocol) // a bare server times out on its ticks
			if onLane {
				w.openLane(hello)
				w.openLane(hello, "SELECT 1")
			}
			c := w.pair(hello)
			loadScripts(c.proxied)
			loadScripts(c.bare)
			k := talker{dice: rand.New(rand.NewPCG(seed, 1)), source: traffic.New(seed, traffic.Options{Keys: trafficKeys, Databases: 2})}
			for _, phrase := range phrases {
				c.compare(phraseSteps(phrase), pipelined)
			}
			for range 40 {
				loadScripts(c.proxied)
				loadScripts(c.bare)
				var steps []step
				for len(steps) < 50 {
					steps = append(steps, k.next()...)
				}
				c.compare(steps, pipelined)
			}
			equal(t, "whether there are lanes", lanes(w.backend.Client(t)) > 0, onLane)
			w.expectSameData()
		})
	}
}
